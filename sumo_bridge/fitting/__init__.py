"""What all fitting and scoring share, whether the measurements come from SUMO or from detectors."""
