"""Simulated optics, sensor and scenes."""
