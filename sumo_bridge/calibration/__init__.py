"""`calibrate`: the cell transmission model and the lane choice models, fitted to SUMO runs."""
