"""What the methods share, from `Experiments` to `finish`."""
