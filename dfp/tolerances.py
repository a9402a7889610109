"""Thresholds that several methods share."""

# Bytes in a gibibyte.
GIB = 2**30
# The least relative difference that a rollout in single precision can show: about a hundred times
# its machine epsilon, since rounding adds up over the steps.
RESOLUTION = 1e-5
# To tell a change in a function from rounding, its inputs are perturbed by this share. Its value
# may then differ by as much as that moves it. It is twice the `RESOLUTION`.
PERTURBATION = 2e-5
# The relative distance within which a linearisation is trusted. Terms of second order are then
# about a tenth of those of first order. A larger error limit is reported as infinite.
LOCAL = 0.1
# A control that is nearly zero has no size to measure its error against. It is measured against
# this share of the size that it has nearby, or had before. That is the promised accuracy.
NEGLIGIBLE_CONTROL = 0.02
# Standard errors that are added to an estimate to make it an upper limit, at about 98%.
CONFIDENCE = 2
# Standard errors by which the best of many trials must exceed zero. Chance does so once in about
# 30,000 trials.
SIGNIFICANCE = 4
# The least paths behind a mean or a regression. Its standard error is then known to about 2%.
SAMPLE_PATHS = 1024
# How often play may be moved off a saddle. Play that needs more keeps returning to one.
ESCAPES = 6
# The most moves of single players to lower minima. Play that needs more goes in circles.
HOPS = 2 * ESCAPES
# The most numbers in an array that is kept throughout a stage: 256 MiB in single precision.
LARGEST_ARRAY = 2**26
