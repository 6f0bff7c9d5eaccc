"""The microscopic simulation: all code that communicates with a running SUMO."""
