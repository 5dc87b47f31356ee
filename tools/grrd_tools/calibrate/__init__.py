"""The grrd-calibrate command."""
