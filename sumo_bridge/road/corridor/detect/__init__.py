"""Detection of a network's corridors. `layout` runs the steps: groups, tracks, access, cells and places."""
