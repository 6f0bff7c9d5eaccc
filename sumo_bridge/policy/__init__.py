"""Who may use the managed lane, and when. No simulator is in it."""
