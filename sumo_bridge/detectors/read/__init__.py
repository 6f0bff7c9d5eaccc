"""Readers for detector data files and station lists."""
