"""Commands to single vehicles that several parts share, and the commands of a user's script."""
