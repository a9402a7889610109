"""The Nash gap, from best responses that a solver hands over."""
