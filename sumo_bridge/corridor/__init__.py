"""Lane groups, cells, interfaces and ramps: read from a network, or built from TOML."""
