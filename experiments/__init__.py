"""Studies and benchmarks. Run each from the root, as ``python -m experiments.NAME``."""
