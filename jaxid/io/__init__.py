"""Every parser and stored format."""
