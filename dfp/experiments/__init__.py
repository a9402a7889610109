"""The installed commands: ``lq`` solves the paper's game, and ``figures`` redraws its figures."""
