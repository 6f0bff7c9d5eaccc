"""A policy, carried out in SUMO: lanes that open and close, and single vehicles' rights."""
