"""The game, its grid and the options. Nothing here imports TensorFlow."""
