"""The lane choice models. They compute the split ratios at a node from arrays of demand and supply."""
