"""Fictitious play: its stages, its progress and its verdict."""
