"""`calibrate`, and `validate` for a scenario: the CTM and the choice models, fitted to SUMO and scored against it."""
