"""A file or a folder for each method, from `Data` to `Fit`."""
