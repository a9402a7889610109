"""Costs-to-go and their gradients."""
