"""`validate`: scores against SUMO runs that were not fitted to, or against a survey's detectors."""
