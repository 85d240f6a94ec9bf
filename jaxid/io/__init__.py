"""Data files, saved fits and the HTML report."""
