"""SUMO's runs and the cell model's, in one form."""
