"""Validation, and the analysis and design of inputs."""
