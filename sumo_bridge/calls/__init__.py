"""The public Python calls, one for each command. Each imports what it needs when it is called."""
