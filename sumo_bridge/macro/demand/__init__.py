"""From what SUMO loads to the cell model's classes and arrivals."""
