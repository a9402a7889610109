"""Where players live, and how functions are compiled there."""
