"""Compilation, progress bars and safe writing."""
