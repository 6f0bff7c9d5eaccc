"""Applies a policy in SUMO: opens and restricts the managed lanes, and gives single vehicles the right to use them."""
