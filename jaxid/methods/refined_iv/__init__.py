"""SRIVC and RIVC. `step` holds the equations, and `starts` says where to begin."""
