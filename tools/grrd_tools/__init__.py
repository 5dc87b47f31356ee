"""Offline work: calibration files, simulated captures and benchmarks. Internal."""
