"""`Fit`, `Status` and their printing."""
