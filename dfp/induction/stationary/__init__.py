"""Games with no last period: the fixed point of one step of backward induction."""
