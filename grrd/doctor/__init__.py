"""The checks behind `grrd doctor`."""
