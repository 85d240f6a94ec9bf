"""The integral equation that `sagara` solves at once and `track` sample by sample."""
