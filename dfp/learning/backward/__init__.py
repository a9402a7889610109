"""Backward induction on fitted functions of the state."""
