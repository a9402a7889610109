"""The game in double precision, with exact derivatives, for Newton's method and the sweep."""
