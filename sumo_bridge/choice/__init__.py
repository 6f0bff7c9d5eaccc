"""Split ratios at one node: arrays in, arrays out."""
