"""The direct method: descent on each player's cost over whole paths."""
