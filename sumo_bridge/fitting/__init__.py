"""Fitting and scoring code that is shared, whether the measurements come from SUMO or from detectors."""
