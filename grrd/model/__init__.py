"""Plain data and formulas: shutter, sensor, frames and calibrations."""
