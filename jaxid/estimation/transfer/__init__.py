"""Transfer functions in a padded vector, for the methods that filter by their denominators."""
