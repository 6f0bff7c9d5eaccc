"""The corridor that reproduces the measurements, a module for each part."""
