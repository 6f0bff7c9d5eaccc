"""`validate`: scores against SUMO runs that were not used for fitting, or against a survey's detectors."""
