"""Studies: many runs, their statistics, calibration and validation."""
