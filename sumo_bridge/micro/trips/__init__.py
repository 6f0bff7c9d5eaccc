"""The trips behind a summary, and the files that SUMO writes: read, checked against each other, and passed on."""
