"""Games with answers found without dfp. They serve the tests and the studies in experiments/."""
