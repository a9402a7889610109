"""What can be said about a profile: its costs, its Nash gap and its plots."""
