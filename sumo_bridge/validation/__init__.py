"""Fitting the cell model and logit to SUMO runs, and scoring them on others."""
