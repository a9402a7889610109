"""Learning best responses, and measuring how well they were learned."""
