"""The game, its grid and the options. Importing them does not import TensorFlow."""
