"""One method a file, each from `Data` to `Fit`. What they share is in `core`."""
