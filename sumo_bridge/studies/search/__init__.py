"""`optimize`: a search for the best design, screened in the CTM and confirmed in SUMO."""
