"""The description of a road that both simulators share: cells, diagrams, nodes and roles."""
