"""Copies of a scenario that differ in one thing: a managed lane, or the share of carpools."""
