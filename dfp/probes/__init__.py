"""Trials of the user's functions, before any training."""
