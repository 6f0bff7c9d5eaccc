"""The commands, as Python calls and on the command line."""
