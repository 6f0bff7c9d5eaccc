"""A surveyed road against its detectors."""
