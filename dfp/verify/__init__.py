"""What can be said of a policy: its error, costs, values and Nash gap. It imports no solver."""
