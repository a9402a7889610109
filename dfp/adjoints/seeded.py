"""Gradients of one graph for many seeds at once.

Whatever does not depend on the seed should be computed once. XLA would fuse it into the work for
each seed instead, sines and all, which takes five times as long. So a fence keeps the two apart.
That needs two methods which TensorFlow does not publish. Without them, the graph is only slower.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import tensorflow as tf

from dfp.arrays import Tensor
from dfp.problem.functions import descendants, reachable

# Operations that only spread a value over the seeds. They belong behind the fence.
SPREADING = ("Tile", "ExpandDims", "BroadcastTo")


def pull_back_each(
    function: Callable[..., list[Tensor]],
    sources: list[Tensor],
    others: list[Tensor],
    seeds: list[Tensor],
) -> list[Tensor]:
    """The gradients of ``function(*sources, *others)`` in the sources, by row of ``seeds``."""
    count = seeds[0].shape[0]

    def gradients(sources: list[Tensor], others: list[Tensor], seeds: list[Tensor]) -> list[Tensor]:
        values = function(*sources, *others)

        def pull_back(rows: list[Tensor]) -> list[Tensor]:
            found = tf.gradients(values, sources, rows, unconnected_gradients="zero")
            pairs = zip(found, sources, strict=True)
            return [tf.reshape(tf.convert_to_tensor(each), source.shape) for each, source in pairs]

        if count == 1:
            return [each[None] for each in pull_back([seed[0] for seed in seeds])]
        pairs = zip(tf.vectorized_map(pull_back, seeds, warn=False), sources, strict=True)
        found = [tf.ensure_shape(each, [count, *source.shape]) for each, source in pairs]
        if all(hasattr(tf.Operation, n) for n in ("_update_input", "_remove_all_control_inputs")):
            _fence(seeds)
        return found

    arguments = tf.nest.map_structure(tf.convert_to_tensor, (sources, others, seeds))
    specs = tf.nest.map_structure(lambda each: tf.TensorSpec(each.shape, each.dtype), arguments)
    # Under XLA, `vectorized_map` would hide its operations. Another thread is outside any graph.
    with ThreadPoolExecutor(1) as outside:
        tracing = outside.submit(
            tf.function(gradients, autograph=False).get_concrete_function, *specs
        )
    return tracing.result()(*arguments)


def _fence(seeds: list[Tensor]) -> None:
    def readers(op: Any) -> Any:
        return (each for out in op.outputs if out.dtype.is_floating for each in out.consumers())

    seeded = set[Any]().union(*(reachable(seed.op, readers) for seed in seeds))
    later = set[Any]().union(*(descendants(seed.op) for seed in seeds))  # also by way of a shape
    places = []

    for op in sorted(seeded - {seed.op for seed in seeds}, key=lambda op: op.name):
        for place, value in enumerate(op.inputs):
            if value.dtype.is_floating and value.op not in seeded:
                reader = op
                while value.op.type in SPREADING and "/pfor/" in value.op.name:
                    reader, place, value = value.op, 0, value.op.inputs[0]
                if value.op.type != "Const" and value.shape.rank and value.op not in later:
                    places.append((reader, place, value))
    for op in set(seeds[0].graph.get_operations()) - later:
        op._remove_all_control_inputs()  # a sine's derivative would wait for its seed
    shared = {value.name: value for _, _, value in places}
    stored = dict(zip(shared, _stored(list(shared.values())), strict=True))
    for reader, place, value in places:
        reader._update_input(place, stored[value.name])


def _stored(values: list[Tensor]) -> list[Tensor]:
    """The same values, out of a loop that negates them twice or, nearly always, not at all."""
    if not values:
        return []
    turns = 2 * tf.cast(tf.reshape(values[0], [-1])[0] == float("inf"), tf.int32)
    return tf.while_loop(
        lambda turn, _: turn < turns, lambda turn, now: (turn + 1, [-v for v in now]), (0, values)
    )[1]
