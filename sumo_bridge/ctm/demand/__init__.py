"""Converts the vehicles that SUMO loads into the CTM's commodities and arrivals."""
