"""The distance from an equilibrium, measured by rolling out each player's deviation."""
