"""The backward method: one sweep, from the last step to the first, over functions of the state."""
