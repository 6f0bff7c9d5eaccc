"""`survey`: build a corridor and calibrate it to detector data."""
