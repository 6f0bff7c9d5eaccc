"""The link to a running SUMO: starting it, reading from it, and intercepting a user's script."""
