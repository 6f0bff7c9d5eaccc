"""Trip statistics for the run's summary, and SUMO's output files: reading, cross-checking and copying them."""
