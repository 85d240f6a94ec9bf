"""`moli` and `subspace`, and their filtering, tuning and state basis."""
