"""The registry of methods, which is the one place that names them.

An entry is a subclass of `Solver`, or where to find one. So options are checked without importing
TensorFlow. docs/method.md says how to add an entry.
"""

METHODS: dict[str, str | type] = {
    "direct": "dfp.solvers.direct.method:Direct",
    "backward": "dfp.solvers.backward.method:Backward",
    "newton": "dfp.solvers.newton.method:Newton",
    "deep": "dfp.solvers.deep.method:Deep",
}

# "auto" takes the first of these that supports the game, suits it, is preferred and fits in memory.
AUTO = ("newton", "deep", "backward", "direct")
