"""A burst of training iterations, as one graph that draws its own noise.

An iteration plays a few paths, and carries the learners' adjoints back along them. With h her mean
curvature at a step, each actor and each critic then takes one step of least squares towards::

    actor:   control played - slope / h
    critic:  the adjoint

So an actor's output passes a bound by as much as her slope presses on it, and stays smooth there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.adjoints.critic import in_levels
from dfp.adjoints.draws import scores, shares
from dfp.adjoints.step import AdjointStep
from dfp.arrays import Array, Tensor, Tensors, prefixed, section
from dfp.core.rollout import clip
from dfp.policies.deep import rows_for
from dfp.policies.deep_network import stacked_network, trained_names
from dfp.solvers.deep.soap import Soap


@dataclass(frozen=True)
class Burst:
    """For the policies in ``rows``, which are a run of consecutive ones, on ``paths`` at a time.

    Some paths explore: until a random step their controls are disturbed, and only the steps after
    that are learned from. So the policies hold wherever a deviation can lead, and nothing is
    biased.
    """

    adjoint: AdjointStep
    optimizer: Soap
    rows: Array
    paths: int

    # The size of a disturbance, in units of the control.
    disturbance = 0.5
    # An actor's output is not pushed further than this many units beyond a bound.
    overshoot = 1.0
    # Nor is it pushed by more than this many at once, so that a wild path does little harm.
    strongest = 5.0

    @property
    def learners(self) -> Array:
        """``[n]``: for each adjoint that is carried, which of the ``rows`` it teaches."""
        sizes = self.adjoint.learning[self.rows].sum(1).astype(int)
        return np.repeat(np.arange(len(self.rows)), np.minimum(sizes, self.adjoint.most_learners))

    def __call__(
        self, everyone: Tensors, state: Tensors, scales: Tensors, orders: Tensors
    ) -> tuple[Tensors, Tensors]:
        """The new ``state``, and a report of the mean ``slopes``, adjoints and their sizes.

        Args:
            everyone: All actors.
            state: The trained weights of its ``actor/`` and ``critic/``, and their ``moments/``.
            scales: Their ``curvature`` ``[rows, steps, k]``, and the critics' ``unit`` and
                ``relevance`` ``[rows, O]``, and any ``sign``.
            orders: The number of ``iterations``, and for each its row of ``keys``, ``rates`` and
                ``counts``. Also the ``starts`` to draw from, and the share that is ``exploring``.
        """

        def iterate(index: Tensor, state: Tensors, total: Tensors) -> Any:
            state, report = self._iteration(everyone, state, scales, orders, index)
            return index + 1, state, {name: total[name] + report[name] for name in total}

        grid = self.adjoint.actors.grid
        learners = len(self.learners)
        zeros = {
            "slopes": tf.zeros([learners, grid.steps * self.paths, grid.control_dim]),
            "prices": tf.zeros([learners, self.adjoint.critic.outputs]),
            "adjoints": tf.zeros([learners, self.adjoint.critic.outputs]),
        }
        first = tf.constant(0), state, zeros
        _, state, total = tf.while_loop(lambda i, *_: i < orders["iterations"], iterate, first)
        count = tf.cast(orders["iterations"], tf.float32)
        return state, {name: value / count for name, value in total.items()}

    def _iteration(
        self, everyone: Tensors, state: Tensors, scales: Tensors, orders: Tensors, index: Tensor
    ) -> tuple[Tensors, Tensors]:
        key = orders["keys"][index]
        mine = slice(self.rows[0], self.rows[-1] + 1)
        actors = everyone | {
            name: tf.concat([everyone[name][: mine.start], own, everyone[name][mine.stop :]], 0)
            for name, own in section("actor", state).items()
        }
        actors = tf.nest.map_structure(tf.stop_gradient, actors)
        starts = orders["starts"]
        starts = tf.gather(starts, (index * self.paths + tf.range(self.paths)) % starts.shape[0])
        play = self._played(actors, starts, key, orders["exploring"])
        trained = {name: value for name, value in state.items() if not name.startswith("moments/")}
        scales = scales | {"actor_unit": everyone["unit"][mine]}
        gradients, report = self._gradients(actors, trained, scales, play, self._players(key))
        moves, moments = self.optimizer.step(
            gradients, section("moments", state), orders["counts"][index]
        )
        rates = dict(zip(("actor", "critic"), tf.unstack(orders["rates"][index]), strict=True))
        for name, move in moves.items():
            network, part = name.split("/")
            trained[name] += rates[network] * self._pace(part) * move
        return trained | prefixed("moments", moments), report

    def _pace(self, part: str) -> float:
        """A weight's share of the rate. Those that read all inputs add up over more terms."""
        inputs = self.adjoint.actors.inputs.size
        return min(1.0, 1.5 / inputs**0.5) if part in ("project", "line") else 1.0

    def _players(self, key: Tensor) -> Tensor:
        """``[n]``: who learns. In a large group they are a random run of its members."""
        members = self.adjoint.learning[self.rows]
        sizes = members.sum(1).astype(np.int32)
        listed = np.nonzero(members)[1].astype(np.int32)
        if len(listed) == len(self.learners):
            return tf.constant(listed)
        learners = self.learners
        turns = np.arange(len(learners)) - np.searchsorted(learners, learners)
        first = tf.cast(shares(key, 1, []) * sizes[learners], tf.int32)
        places = (np.cumsum(sizes) - sizes)[learners] + (first + turns) % sizes[learners]
        return tf.gather(listed, places)

    def _played(self, actors: Tensors, starts: Tensor, key: Tensor, exploring: Tensor) -> Tensors:
        """All with a first axis over steps. ``following`` has the next states at each node."""
        adjoint = self.adjoint
        grid = adjoint.actors.grid
        noises = adjoint.noise.nodes(scores(key, 0, [grid.steps, self.paths, grid.step_noises]))
        disturbed = shares(key, 2, [self.paths]) / tf.maximum(exploring, 1e-9)
        disturbed = tf.where(disturbed < 1, 1 + disturbed * (grid.steps - 1), 0.0)
        steps = tf.range(grid.steps, dtype=tf.float32)[:, None]
        waves = scores(key, 3, [2, self.paths, *grid.play_shape[1:]])
        waves *= self.disturbance * tf.gather(actors["unit"], adjoint.actors.inputs.groups)
        # A level, and a part that grows towards the last disturbed step.
        left = disturbed - steps
        rising = tf.exp(-tf.abs(left - 1))[..., None, None]
        disturbances = tf.where(left[..., None, None] >= 1, waves[0] + rising * waves[1], 0.0)

        def advance(last: tuple[Tensor, ...], step: Tensor) -> tuple[Tensor, ...]:
            x = last[0][0]
            a = clip(grid, adjoint.actors.play(actors, step, x) + disturbances[step])
            following = adjoint.branches(step, x, a, [each[step] for each in noises])[0]
            return tf.ensure_shape(tf.stack(following), last[0].shape), tf.ensure_shape(
                a, last[1].shape
            )

        first = tf.stack([starts] * len(noises)), tf.zeros_like(waves[0])
        following, controls = tf.scan(advance, tf.range(grid.steps), first)
        states = tf.concat([starts[None], following[:-1, 0]], 0)
        return {
            "states": states,
            "controls": controls,
            "following": following,
            "noises": noises,
            "undisturbed": left < 1,
        }

    def _carried_back(
        self, actors: Tensors, play: Tensors, players: Tensor, guesses: list[Tensor]
    ) -> list[Tensor]:
        """The slopes ``[n, R, k]``, and the critics' targets ``[n, R, O]`` at each step's end.

        R runs over the steps and the paths.
        """
        adjoint = self.adjoint
        steps = adjoint.actors.grid.steps
        gains = None
        if adjoint.uses_gains:
            gains = adjoint.gains(actors, _rows(play["states"]))
            gains = tf.reshape(gains, [steps, self.paths, *gains.shape[1:]])
        guesses = [tf.reshape(each, [players.shape[0], steps, self.paths, -1]) for each in guesses]

        def step_back(last: tuple[Tensor, ...], step: Tensor) -> tuple[Tensor, ...]:
            x = play["states"][step]
            guessed = [adjoint.critic.costates(each[:, step], players) for each in guesses]
            in_x, in_a = adjoint.gradients(
                actors,
                step,
                x,
                play["controls"][step],
                [each[step] for each in play["noises"]],
                players,
                guesses=guessed,
                missed=last[0] - guessed[0],
            )
            now = gains if gains is None else gains[step]
            in_x += adjoint.through_policies(actors, step, x, in_a, players, now)
            return in_x, adjoint.own(in_a, players), adjoint.critic.targets(last[0], players)

        end = adjoint.final(play["following"][-1, 0], players)
        slopes = tf.zeros([players.shape[0], self.paths, adjoint.actors.grid.control_dim])
        first = end, slopes, adjoint.critic.targets(end, players)
        _, *records = tf.scan(step_back, tf.range(steps), first, reverse=True)
        shape = [players.shape[0], steps * self.paths, -1]
        return [tf.reshape(tf.transpose(each, [1, 0, 2, 3]), shape) for each in records]

    def _gradients(
        self, actors: Tensors, trained: Tensors, scales: Tensors, play: Tensors, players: Tensor
    ) -> tuple[Tensors, Tensors]:
        """Those of the squared misses in the ``trained`` weights, and a report."""
        adjoint = self.adjoint
        grid = adjoint.actors.grid
        actor, critic = (rows_for(section(n, trained), self.learners) for n in ("actor", "critic"))
        scales = {name: tf.gather(value, self.learners) for name, value in scales.items()}

        def outputs(network: Tensors, states: Tensor) -> Tensor:
            seen = adjoint.actors.inputs(actors, _finite(_rows(states)), players)
            return stacked_network(network, seen)

        wishes = outputs(actor, play["states"])
        guesses = [outputs(critic, each) for each in tf.unstack(play["following"], axis=1)]
        prices = scales["unit"][:, None] * adjoint.critic.discounts.repeat(self.paths)[:, None]
        levels = [tf.stop_gradient(in_levels(each, scales.get("sign"))) for each in guesses]
        slopes, adjoints = self._carried_back(actors, play, players, [prices * v for v in levels])
        sums = tf.reduce_sum(slopes, 2, keepdims=True) + tf.reduce_sum(adjoints, 2, keepdims=True)
        undisturbed = tf.reshape(play["undisturbed"], [1, -1, 1])
        kept = undisturbed & tf.math.is_finite(
            sums + tf.reduce_sum(wishes + guesses[0][..., :1], 2, keepdims=True)
        )

        units = scales["actor_unit"][:, None]
        played = tf.gather(tf.transpose(_rows(play["controls"]), [1, 0, 2]), players)
        aims = (played - slopes / tf.repeat(scales["curvature"], self.paths, 1)) / units
        low, high = (tf.gather(side, players)[:, None] / units for side in grid.limits)
        misses = [
            tf.clip_by_value(v, low - self.overshoot, high + self.overshoot) for v in (wishes, aims)
        ]
        pushes = tf.where(kept, self._tamed(misses[0] - misses[1]), 0.0)
        errors = levels[0] - tf.math.divide_no_nan(adjoints, prices)
        if "sign" in scales:  # a logarithm learns from the relative error, whose mean is then zero
            errors /= tf.where(scales["sign"][:, None] != 0, levels[0], 1.0)
        errors = tf.where(kept, scales["relevance"][:, None] * self._tamed(errors), 0.0)

        names = [f"{n}/{part}" for n in ("actor", "critic") for part in trained_names(actor)]
        count = wishes.shape[1]
        found = tf.gradients(
            [wishes, guesses[0]], [trained[n] for n in names], [pushes / count, errors / count]
        )
        undiscounted = (
            tf.where(kept, adjoints, 0.0) / adjoint.critic.discounts.repeat(self.paths)[:, None]
        )

        return {name: _finite(each) for name, each in zip(names, found, strict=True)}, {
            "slopes": tf.where(kept, slopes, np.nan),
            "prices": tf.reduce_mean(tf.abs(undiscounted), 1),
            "adjoints": tf.reduce_mean(undiscounted, 1),
        }

    def _tamed(self, misses: Tensor) -> Tensor:
        return tf.clip_by_value(misses, -self.strongest, self.strongest)


def _rows(values: Tensor) -> Tensor:
    """With the first two axes joined."""
    return tf.reshape(values, [-1, *values.shape[2:]])


def _finite(values: Tensor) -> Tensor:
    return tf.where(tf.math.is_finite(values), values, 0.0)
