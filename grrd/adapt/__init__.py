"""Keeping the picture true when the head and its light are not as they were calibrated."""
