"""Finding the few terms of a nonlinear equation. `discover` is the call."""
