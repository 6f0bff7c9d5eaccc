"""Who may use the managed lane, and when. This package is independent of the simulator."""
