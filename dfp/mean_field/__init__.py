"""Mean-field games, solved by the methods for finitely many players."""
