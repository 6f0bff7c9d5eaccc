"""The macroscopic twin: node model and cell transmission model."""
