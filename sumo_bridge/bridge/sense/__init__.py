"""Reads the traffic state from SUMO: positions, eligibility, measurements and passages. It changes nothing in SUMO."""
