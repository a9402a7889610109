"""Slopes, costates and costs along simulated futures, from given states at any step.

Later play may be corrected on the way back. With G the mean matrix of `curvature.py` at a step and
g the slopes there, all free controls move by::

    d = -G^-1 (g / r),    with r a player's curvature at the state, beside its mean

The adjoints take up that move to first order. So the players' answers to each other amplify an
error, just as in the game itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.adjoints.curvature import Curvature
from dfp.adjoints.draws import scores
from dfp.arrays import Arrays, Tensor, Tensors
from dfp.devices.compiled import Compiled


@dataclass(frozen=True)
class FutureSlopes:
    """Of the players whom the ``curvature`` examines, or of as many others."""

    curvature: Curvature

    # The share of d that is tried. Its noise then has no effect of second order.
    tried = 0.1
    # r counts as at least this. Where it is small, the critic that gives it is mostly error.
    flattest = 0.25

    @cached_property
    def compiled(self) -> Compiled:
        return Compiled(self._along, self.curvature.jit)

    def unanswered(self) -> Arrays:
        """The ``answers`` under which later play stays as it is."""
        grid = self.curvature.adjoint.actors.grid
        zeros = np.zeros((grid.steps, len(self.curvature.players), grid.control_dim), np.float32)
        inverses = np.zeros((grid.steps, zeros[0].size, zeros[0].size), np.float32)
        return {"inverses": inverses, "probes": zeros, "expected": zeros + 1, "varies": np.False_}

    def _along(
        self,
        actors: Tensors,
        critics: Tensors,
        players: Tensor,
        answers: Tensors,
        first: Tensor,
        x: Tensor,
        key: Tensor,
        sign: Tensor = 1.0,
    ) -> Tensors:
        """From states ``[R, D]`` at the ``first`` step, whose normal scores take that ``sign``.

        The ``answers`` have G^-1 as ``inverses`` ``[steps, E, E]``. If the curvature ``varies``,
        then r is the change in the slopes under the moves ``probes``, over the ``expected`` one.

        It gives the ``slopes`` ``[R, n, k]`` and the ``costates`` ``[R, n, D]`` there, and the
        ``costs`` ``[R, n]`` from there on. All are discounted to time 0, and less the critic's
        noise.
        """
        adjoint = self.curvature.adjoint
        grid = adjoint.actors.grid
        paths = x.shape[0]
        if critics["level"].shape[0] > 1:
            rows = tf.gather(adjoint.actors.inputs.groups, players)
            critics = {name: tf.gather(value, rows) for name, value in critics.items()}
        chosen = tf.one_hot(players, grid.players)
        low, high = grid.limits

        def forward(step: Tensor, x: Tensor, total: Tensor, records: list[Any]) -> Any:
            drawn = scores(key + tf.stack([0, step]), 0, [paths, grid.step_noises])
            drawn *= tf.where(step == first, sign, 1.0)
            a = adjoint.actors.play(actors, step, x)
            following, costs = adjoint.branches(step, x, a, [adjoint.noise.at(drawn)])
            records = [r.write(step, v) for r, v in zip(records, (x, a, drawn), strict=True)]
            return step + 1, tf.ensure_shape(following[0], x.shape), total + costs, records

        shapes = x.shape, [paths, *low.shape], [paths, grid.step_noises]
        records = [tf.TensorArray(tf.float32, grid.steps, element_shape=each) for each in shapes]
        start = first, x, tf.zeros([paths, grid.players]), records
        _, end, total, records = tf.while_loop(lambda step, *_: step < grid.steps, forward, start)
        total = tf.gather(total + adjoint.dynamics.terminal(end), players, axis=1)
        records = [
            tf.ensure_shape(each.stack(), [grid.steps, *shape])
            for each, shape in zip(records, shapes, strict=True)
        ]

        def backward(step: Tensor, later: Tensor, total: Tensor, _: Tensor) -> Any:
            x, a, drawn = (each[step] for each in records)
            noises = adjoint.noise.nodes(drawn)

            free = tf.gather(tf.cast((a > low) & (a < high), tf.float32), players, axis=1)

            def trial(moves: Tensor, missed: Callable[[Tensor], Tensor]) -> Tensors:
                moved = a + tf.einsum("pnk,nj->pjk", free * moves, chosen)
                following = adjoint.branches(step, x, moved, noises)[0]
                guesses = adjoint.critic.guess(critics, actors, players, step, following)
                found = {"missed": missed(guesses[0])}
                found["in_x"], found["in_a"] = adjoint.gradients(
                    actors, step, x, moved, noises, players, guesses, found["missed"]
                )
                moved_by = adjoint.priced(following[0] - following[1], players)
                odd = (guesses[0] + guesses[1]) * moved_by / 4
                return found | {
                    "slopes": tf.transpose(adjoint.own(found["in_a"], players), [1, 0, 2]),
                    "surprise": tf.transpose(tf.reduce_sum(odd, 2)),
                }

            def turn(number: Tensor, base: Tensors, last: Tensors) -> Any:
                """At the policy's controls, then at the probe, and last on the way to d."""
                ratios = (last["slopes"] - base["slopes"]) / answers["expected"][step]
                ratios = tf.where(answers["varies"], tf.maximum(ratios, self.flattest), 1.0)
                slopes = tf.reshape(free * base["slopes"] / ratios, [paths, -1])
                d = -tf.matmul(slopes, answers["inverses"][step], transpose_b=True)
                moves = tf.where(
                    number == 1, answers["probes"][step], self.tried * tf.reshape(d, free.shape)
                )
                new = trial(
                    moves, lambda guess: tf.where(number == 0, later - guess, base["missed"])
                )
                base = {name: tf.where(number == 0, new[name], base[name]) for name in new}
                return number + tf.where(answers["varies"], 1, 2), base, new

            blank = {
                "missed": later,
                "in_x": later,
                "in_a": adjoint.blank_gradient(a, players),
                "slopes": blank_slopes,
                "surprise": total,
            }
            _, base, tried = tf.while_loop(lambda number, *_: number < 3, turn, (0, blank, blank))
            in_x, in_a = (base[n] + (tried[n] - base[n]) / self.tried for n in ("in_x", "in_a"))
            in_x += adjoint.through_policies(actors, step, x, in_a, players)
            return step - 1, in_x, total - base["surprise"], base["slopes"]

        blank_slopes = tf.zeros([paths, players.shape[0], grid.control_dim])
        start = tf.constant(grid.steps - 1), adjoint.final(end, players), total, blank_slopes
        _, costates, total, slopes = tf.while_loop(lambda step, *_: step >= first, backward, start)
        return {"slopes": slopes, "costates": tf.transpose(costates, [1, 0, 2]), "costs": total}


def random_keys(rng: np.random.Generator, *shape: int) -> Tensor:
    """``[*shape, 2]``, for `draws.scores`."""
    return rng.integers(2**30, size=(*shape, 2), dtype=np.int32)
