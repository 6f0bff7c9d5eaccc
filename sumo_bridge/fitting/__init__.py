"""The fitter: it runs the CTM, compares it with observations from SUMO or from detectors, and adjusts it."""
