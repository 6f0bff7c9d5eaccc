"""The road description that SUMO runs and the CTM share: cells, fundamental diagrams, nodes and roles."""
