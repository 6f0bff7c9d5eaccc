"""Detector data: reading it, checking it, and building a corridor that reproduces it."""
