"""The macroscopic simulator: a cell transmission model (CTM) and its node model."""
