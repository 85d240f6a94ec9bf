"""Validation, input analysis and plots."""
