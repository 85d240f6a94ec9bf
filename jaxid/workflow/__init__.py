"""Code that chooses among fits and experiments."""
