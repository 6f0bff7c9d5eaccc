"""What both simulators need for a run: the scenario, the traffic controls, and a running SUMO."""
