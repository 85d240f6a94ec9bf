"""What `moli` and `subspace` share: filtering, tuning, the state basis and the errors."""
