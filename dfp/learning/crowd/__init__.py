"""The backward method for like players: one of them solves each step, and all copy her."""
