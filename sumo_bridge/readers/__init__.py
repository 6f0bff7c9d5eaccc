"""Readers for SUMO's files, and for tables as agencies deliver them."""
