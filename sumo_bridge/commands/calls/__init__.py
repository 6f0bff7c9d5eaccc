"""The public Python functions, one for each command. Each imports what it needs when it is called."""
