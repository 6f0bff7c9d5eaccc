"""All that talks to a running SUMO."""
