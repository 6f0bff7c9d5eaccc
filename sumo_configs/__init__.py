"""The bundled scenarios. Each corridor file here runs by its name."""
