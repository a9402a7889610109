"""Best responses, and the stages of fictitious play."""
