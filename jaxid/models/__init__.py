"""Models as Equinox modules, and their simulation."""
