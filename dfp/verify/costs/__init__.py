"""Costs on fresh paths, with a control variate."""
