"""The capture, solve and publish loop, with its settings and status."""
