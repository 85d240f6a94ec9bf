"""The methods of Ahmed, Huang and Shah (2006) for dead time and missing outputs."""
