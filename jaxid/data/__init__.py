"""Sampled records and test signals."""
