"""Running and summarising many trials."""
