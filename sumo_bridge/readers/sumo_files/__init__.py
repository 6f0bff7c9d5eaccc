"""SUMO's own files and programs: configuration, network and demand."""
