"""`survey`: a corridor that is calibrated to detector data."""
