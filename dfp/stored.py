"""The keys under which the run folder stores records. docs/run-folder.md gives the format.

Each table maps a stored key to the field that it holds, with slashes for nested fields. A field may
be renamed, here and in its class. A key never is. A new key needs a new format, unless its
field has a default that is right for every run without it.
"""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from dfp.arrays import Arrays, Fields, from_arrays

Keys = dict[str, str]


def _keys(alike: str, **renamed: str) -> Keys:
    """The keys that are named ``alike`` with their fields, and those that are not."""
    return {key: key for key in alike.split()} | renamed


def stored(record: Any, keys: Keys) -> dict[str, Any]:
    """A record's fields, under their keys."""
    return {key: attrgetter(name.replace("/", "."))(record) for key, name in keys.items()}


def by_field(values: Mapping[str, Any], keys: Keys) -> dict[str, Any]:
    """The inverse. A key that an older format lacks is left out."""
    return {name: values[key] for key, name in keys.items() if key in values}


def packed(record: Any, keys: Keys) -> Arrays:
    """`stored`, as arrays."""
    return {key: np.asarray(value) for key, value in stored(record, keys).items()}


def unpacked(kind: type[Fields], arrays: Arrays, keys: Keys) -> Fields:
    """The inverse."""
    return from_arrays(kind, by_field(arrays, keys))


# In run.json.
PLAY = _keys("information belief order initial tolerance accuracy max_stages damping max_seconds")
TRAINING = _keys(
    "method engine network preset widths batch_size learning_rate iterations paths epochs patience "
    "evaluation_paths memory_limit jit particles"
)
RESULT = _keys("status reason residuals error_limit costs cost_errors cost_floors seconds hardware")

# In the state of the direct method.
MONITOR = _keys(
    "spread size size_floor limits quiet rigour audited escapes",
    cost="costs",
    step="damping/step",
    ratio="damping/ratio",
    swings="damping/swings",
    damping="damping/factor",
)
ROUNDS_SCHEDULE = _keys("round position errors trained drifting strikes unsettled brake")
PAPER_SCHEDULE = _keys("errors unsettled")

# In that of Newton's method.
NEWTON = _keys(
    "path/states path/controls path/costs path/gains scales sizes residuals concave gains weight "
    "limit blocked settled",
    jumps="hops",
)
CONSTRAINED = {f"inner/{key}": f"inner/{name}" for key, name in NEWTON.items()} | _keys(
    "prices/multipliers prices/penalties costs misses rises move settled"
)

# In that of the backward method.
SWEEP = _keys(
    "costs spread sizes units move line swept weight plain precise after_lines near narrow "
    "doublings first escapes failure settled wide after_wide"
)
WINDOW = _keys("steps stride")

# In that of the deep method.
DEEP = _keys("costs spread residual")
DEEP_SCHEDULE = _keys("round position count brake restarts error")

# In that of a mean-field game without common noise.
POPULATION = _keys("costs spread miss share residual least idle settled")
