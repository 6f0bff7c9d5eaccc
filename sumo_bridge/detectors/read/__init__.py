"""The files that detectors and their stations come in."""
