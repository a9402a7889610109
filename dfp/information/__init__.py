"""Open and closed loop: what the rivals do inside a deviation, and what a belief is."""
