"""One backward sweep: from the last step to the first, solve the step and fit the result."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, section, with_rows
from dfp.devices.team import Team
from dfp.information.closed_loop import ClosedLoop
from dfp.learning.backward.failure import verify
from dfp.learning.backward.newton import OneStepGame
from dfp.learning.backward.orders import Orders, Step
from dfp.learning.backward.sizes import LOOSEST
from dfp.learning.backward.slopes import Points, Slopes
from dfp.learning.backward.step_fit import StepFit, stacked, weights_of
from dfp.learning.backward.trunks import TrunkTrainer
from dfp.learning.quadrature import Rule
from dfp.policies.feedback import Feedback


@dataclass(frozen=True)
class Outcome:
    """What a sweep found.

    Attributes:
        new: The movers' weights.
        old: Their last policies, refitted on the same hidden layers, so that the two can be mixed.
        costate: Their costates, as weights of the same form.
        misfit: The worst player's relative error of fit, for her control or her costate.
    """

    new: Arrays
    old: Arrays
    costate: Arrays
    misfit: float


class Sweeps(Protocol):
    """What a learner asks of its sweeper."""

    @property
    def seconds(self) -> float: ...

    def sweep(self, team: Any, orders: Orders, rng: np.random.Generator) -> Outcome: ...


class Sweeper:
    """Sweeps for any movers. ``maps`` reads beliefs."""

    def __init__(self, maps: ClosedLoop, trainer: TrunkTrainer, jit: bool) -> None:
        self.policy: Feedback = trainer.policy
        self.grid, self._maps = maps.grid, maps
        self._slopes, self._trainer = Slopes(self.policy, maps, jit), trainer

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return self._slopes.seconds + self._trainer.descend.seconds

    def sweep(self, team: Team, orders: Orders, rng: np.random.Generator) -> Outcome:
        rule = Rule.within(self.grid, orders.noises, orders.effort.increments)
        later, fitted, tolerance = self._blank(orders), [], orders.effort.tolerance
        for index in reversed(range(self.grid.steps)):
            states = orders.cloud.points(index, rng, orders.effort.points)
            points = Points(states, *rule.draw(rng, len(states)))
            with np.errstate(all="ignore"):
                step = self._solve(team, orders, index, later, points, tolerance)
            fitted.append(StepFit(self._trainer, self._slopes, orders, step, later).run(team))
            costate = section("trunk", fitted[-1]) | section("costate", fitted[-1])
            later = with_rows(later, orders.players, costate)
            tolerance = max(orders.effort.tolerance, min(LOOSEST, _misfit(fitted[-1:]) / 3))
        new, old, costate = (
            stacked([weights_of(name, one) for one in fitted[::-1]])
            for name in ("new", "old", "costate")
        )
        return Outcome(new, old, costate, _misfit(fitted))

    def _blank(self, orders: Orders) -> Arrays:
        """A costate of the right shapes for the last step, which does not read it."""
        count, size = self.grid.players, self.grid.state_size
        shapes = {"bias": (size,), "linear": (size, size), "centre": (size,), "spread": (size,)}
        if orders.effort.hidden:
            shapes["out"] = (size, self.policy.widths[-1])
        blank = {name: np.ones((count, *shape), np.float32) for name, shape in shapes.items()}
        return blank | (orders.trunk if orders.effort.hidden else {})

    def _solve(
        self,
        team: Team,
        orders: Orders,
        index: int,
        later: Arrays,
        points: Points,
        tolerance: float,
    ) -> Step:
        """The movers' answer at the points."""
        movers, size = orders.players, self.grid.state_size
        now = {
            name: tf.constant(w[movers, index : index + 1]) for name, w in orders.weights.items()
        }
        old = self.policy.at(now, 0, tf.constant(points.states[None])).numpy().swapaxes(0, 1)
        typical = np.median(np.abs(orders.cloud.played.controls[:256, index]), 0)
        unit = np.maximum(orders.unit, typical)[movers]
        joint, believed = orders.rivals is None, old
        if orders.rivals is not None:
            react = self._maps.believed(self.policy, {}, orders.rivals)
            believed = react(index, tf.constant(points.states)).numpy()

        def play(own: Array) -> Array:
            everyone = believed[: len(own)].copy()
            everyone[:, movers] = np.clip(own * unit, *(side[movers] for side in self.grid.limits))
            return everyone

        def slopes(at: Points, own: Array, seen: Array) -> tuple[Array, Array]:
            at, others = at.first(len(own)), play(seen) if joint else believed[: len(own)]
            given = (index, later, at, play(own), others)
            found = team.map(lambda group: {"all": self._slopes(group, *given)}, movers)["all"]
            in_play = found[..., size:].reshape(len(movers), *others.shape)
            return in_play[np.arange(len(movers)), :, movers].swapaxes(0, 1) * unit, found

        rough = points if orders.noises.controlled else points.calm()
        low, high = (side[movers] / unit for side in self.grid.limits)
        game = OneStepGame(
            lambda own: slopes(points, own, own),
            lambda own, seen: slopes(rough, own, seen)[0],
            low,
            high,
            joint=joint and len(movers) > 1,
        )
        if orders.cautious:
            answer = game.linearise(old / unit)
        else:
            answer = game.solve(old / unit, tolerance)
        verify(self.grid, index, movers, points, answer, play, old / unit)
        return Step(index, points.states, old, replace(answer, raw=answer.raw * unit))


def _misfit(steps: list[Arrays]) -> float:
    misses = np.array([[step[f"misses/{n}"] for n in ("control", "costate")] for step in steps])
    squares, sizes = np.moveaxis(misses.sum(0), 2, 0)
    return float(np.sqrt(squares / np.maximum(sizes, 1e-300)).max())
