"""The discretised game: its step in both precisions, its derivatives, and paths of play."""
