"""Turns one step's answer into fits of each mover's control and costate, on her own device."""

import numpy as np

from dfp.arrays import Array, Arrays, prefixed, section, select
from dfp.devices.group import Group
from dfp.devices.team import Team
from dfp.information.closed_loop import everyone_playing
from dfp.learning.backward import fits
from dfp.learning.backward.orders import Orders, Step
from dfp.learning.backward.slopes import Slopes
from dfp.learning.backward.trunks import TrunkTrainer
from dfp.problem.grid import Grid

COLD_START = 6
"""The last step has no later trunk to start from, and takes this many times the steps of Adam."""
FAR_PAST = 0.1
"""A target this many units past a bound gets half the weight."""
NEGLIGIBLE = 0.01
"""A control below this share of its unit counts as zero when a fit is judged."""


class StepFit:
    """``later`` is everyone's costate at the next step."""

    def __init__(
        self, trainer: TrunkTrainer, slopes: Slopes, orders: Orders, step: Step, later: Arrays
    ) -> None:
        self._trainer, self._slopes, self._later = trainer, slopes, later
        self.orders, self.step, self.grid = orders, step, trainer.policy.grid
        self._centre = step.states.mean(0, np.float64).astype(np.float32)
        self._spread = step.states.std(0, np.float64).astype(np.float32)
        self._spread[self._spread == 0] = 1
        self._inputs = (step.states - self._centre) / self._spread
        self._units: dict[Group, Array] = {}
        self._weights: dict[Group, Array] = {}

    def run(self, team: Team) -> Arrays:
        """The ``trunk/``, the heads ``new/``, ``old/`` and ``costate/``, and their ``misses/``.

        The controls come first, since in closed loop a costate passes through everyone's.
        """
        fitted = team.map(self._controls, self.orders.players)
        rivals = self.orders.rivals or {}
        if self.orders.reaction and not rivals:
            weights = stacked([weights_of("new", fitted)] * self.grid.steps)
            rivals = everyone_playing(self.grid, weights)
        return fitted | team.map(lambda group: self._costate(group, rivals), self.orders.players)

    def _controls(self, group: Group) -> Arrays:
        rows, k = np.searchsorted(self.orders.players, group.players), self.grid.control_dim
        raw, old = (
            values[:, rows].swapaxes(0, 1) for values in (self.step.answer.raw, self.step.old)
        )
        weights = fits.robust_weights(raw, np.tile(self.step.answer.rested, (len(rows), 1)))
        trunk, self._weights[group] = self._trunk(group, rows, raw, weights), weights
        if trunk:
            self._units[group] = fits.hidden_units(self._trainer.policy, trunk, self._inputs)
        targets = np.concatenate([raw, old], 2)
        weights = weights * relevance(self.grid, group.players, raw, self.orders.unit)
        heads, misses = fits.least_squares(self._inputs, self._units.get(group), targets, weights)
        floor = np.square(NEGLIGIBLE * self.orders.unit[group.players], dtype=np.float64).sum(1)
        frame = {"centre": self._centre, "spread": self._spread}
        return (
            prefixed("trunk", trunk | {n: np.tile(v, (len(rows), 1)) for n, v in frame.items()})
            | prefixed("new", {name: value[:, :k] for name, value in heads.items()})
            | prefixed("old", {name: value[:, k:] for name, value in heads.items()})
            | {
                "misses/control": np.c_[
                    misses[:, :k].sum(1), fits.mean_square(raw, weights) + floor
                ]
            }
        )

    def _trunk(self, group: Group, rows: Array, raw: Array, weights: Array) -> Arrays:
        """The group's hidden layers. Training starts from the next step's, or the last sweep's."""
        effort, index = self.orders.effort, self.step.index
        trunk, count = fits.trunk_of(select(self._later, group.players)), effort.iterations
        if not count:
            return trunk
        if index == self.grid.steps - 1:
            before = {name: w[group.players, index] for name, w in self.orders.weights.items()}
            if np.any(before.get("shift.0", 0)):  # not the quadratic trunk, nor one yet to grow
                trunk = fits.standardised(fits.trunk_of(before), self._centre, self._spread)
            count *= COLD_START
        costate = self._within(self.step.answer.slopes[rows, :, : self.grid.state_size])
        mass = np.minimum(weights, fits.robust_weights(costate, weights > 0))
        data = self._inputs, [raw, costate], mass
        return self._trainer(group.device, trunk, *data, count, effort.rate)

    def _within(self, costate: Array) -> Array:
        """A costate along the directions in which the state can move, in standardised units."""
        return costate @ (self.orders.cloud.projection.T * self._spread).astype(np.float32)

    def _costate(self, group: Group, rivals: Arrays) -> Arrays:
        step, size = self.step, self.grid.state_size
        slopes = step.answer.slopes[np.searchsorted(self.orders.players, group.players)]
        costate, in_play = slopes[..., :size], slopes[..., size:]
        if self.orders.reaction:
            # Her own control is optimal, so its slope adds nothing.
            owners = np.arange(in_play.shape[2]) // self.grid.control_dim
            in_play = self.orders.reaction * in_play * (owners != group.players[:, None, None])
            costate = costate + self._slopes.reactions(
                group, step.index, rivals, step.states, in_play
            )
        costate = self._within(costate)
        weights = fits.robust_weights(costate, step.answer.rested & np.isfinite(costate.sum(2)))
        weights = np.minimum(weights, self._weights[group])  # a wild control gives a wild costate
        units, targets = self._units.get(group), costate / self._spread
        heads, misses = fits.least_squares(self._inputs, units, targets, weights)
        both = (
            misses @ np.square(self._spread, dtype=np.float64),
            fits.mean_square(costate, weights),
        )
        return prefixed("costate", heads) | {"misses/costate": np.stack(both, 1)}


def relevance(grid: Grid, players: Array, raw: Array, unit: Array) -> Array:
    """``[n, P]``. Far past a bound, a control ``[n, P, k]`` is clipped however it is fitted."""
    low, high = (side[players, None] for side in grid.limits)
    past = np.abs(raw - np.clip(raw, low, high)) / unit[players, None]
    return 1 / (1 + np.square(np.nan_to_num(past.min(2)) / FAR_PAST))


def weights_of(heads: str, fitted: Arrays) -> Arrays:
    """One step's weights of a `Feedback` policy, from the result of `StepFit.run`."""
    return fits.in_game_units(section("trunk", fitted) | section(heads, fitted))


def stacked(steps: list[Arrays]) -> Arrays:
    """Each step's weights, as those of all steps."""
    return {name: np.stack([step[name] for step in steps], 1) for name in steps[0]}
