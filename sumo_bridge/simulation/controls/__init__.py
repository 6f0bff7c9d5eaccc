"""Traffic controls, independent of the simulator. Each takes a period's measurements and decides the next actions."""
