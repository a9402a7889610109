"""Slopes of the players' costs along simulated paths, with a critic as control variate."""
