"""A running SUMO: the connection to it, and its road as it is now. The controller and the CTM both use these."""
