"""A fitted plant under a controller: its margins, and the search for a PID controller."""
