"""What is on the road: positions, who may do what, traffic measures and passages. Nothing here changes SUMO."""
