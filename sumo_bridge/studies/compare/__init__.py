"""Studies of many runs: planning the runs, executing them in worker processes, and storing the results."""
