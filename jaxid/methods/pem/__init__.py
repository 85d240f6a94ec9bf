"""State-space models by the likelihood of a Kalman filter."""
