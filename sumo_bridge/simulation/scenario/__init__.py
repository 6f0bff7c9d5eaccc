"""Simulation inputs: corridor files, traffic counts, and building, copying and changing SUMO scenarios."""
