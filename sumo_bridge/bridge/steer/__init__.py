"""Applies split ratios to single vehicles: selects who should cross, and sends the commands to SUMO."""
