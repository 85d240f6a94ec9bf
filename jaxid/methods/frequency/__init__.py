"""Refined instrumental variables on a frequency response."""
