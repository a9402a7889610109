"""Newton's method on the one path of an open-loop game without noise."""
