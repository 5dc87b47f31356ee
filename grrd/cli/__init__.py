"""Argument parsing for the grrd command."""
