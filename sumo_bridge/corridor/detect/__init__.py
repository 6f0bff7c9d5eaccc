"""From a network to its corridors. `layout` joins the steps: groups, tracks, access and cells."""
