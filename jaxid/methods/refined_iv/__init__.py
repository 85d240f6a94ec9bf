"""SRIVC and RIVC. `step` holds the equations, and the other files make them converge."""
