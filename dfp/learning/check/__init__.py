"""How far a profile is from an equilibrium, whichever learner found it."""
