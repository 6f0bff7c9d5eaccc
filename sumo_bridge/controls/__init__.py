"""Traffic controls. Each takes a period's measurements and decides what applies next. No simulator is in it."""
