"""What a player reads, her networks in both forms, and her functional model."""
