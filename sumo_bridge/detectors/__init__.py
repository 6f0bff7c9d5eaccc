"""Detector data: reading it, checking it, and averaging it by station."""
