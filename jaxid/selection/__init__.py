"""Code that chooses among fits."""
