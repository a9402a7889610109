"""Newton's method under constraints, by the method of multipliers (Hestenes and Powell).

A stage solves the game in which the constraints are priced and penalised. It then sets each
multiplier m to max(0, m + r c), and raises the penalty r of an entry that is closing in too slowly.
The change in m over r, max(c, -m / r), vanishes only if c <= 0 and m c = 0. So that one residual
covers feasibility and complementarity.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, prefixed, rms, section
from dfp.core.constraints import Constraints, Prices
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.policies.fixed_path import MULTIPLIERS
from dfp.policies.policy import Policy
from dfp.solvers.newton.free import FreeNewton
from dfp.solvers.newton.iteration import NewtonState, ProximalNewton
from dfp.solvers.newton.one_path import OnePath
from dfp.solvers.newton.paths import NominalPath
from dfp.solvers.proximal import refuse_overflow
from dfp.stored import CONSTRAINED, packed, unpacked
from dfp.task import Task
from dfp.verify.assessment import Assessment


@dataclass(frozen=True)
class ConstrainedState:
    """``inner`` solves the game at the last prices, and ``prices`` are the next.

    Attributes:
        costs: ``[N]``, without the payments.
        misses: ``[steps + 1, C]``, the residuals beside their scales.
        rises: ``[C]``, of each penalty so far.
        move: The relative change in the controls during the stage.
    """

    inner: NewtonState
    prices: Prices
    costs: Array
    misses: Array
    rises: Array
    move: float = 1.0
    settled: bool = False

    @property
    def spread(self) -> Array:
        return self.inner.spread

    @property
    def residual(self) -> float:
        return max(self.inner.residual, self.move * (not self.settled))


class Constrained(OnePath[ConstrainedState]):
    """It wraps the method without constraints, which solves the priced game."""

    # The residual to reach, beside its entry's scale. Functions in single precision stop at five of
    # its epsilons.
    feasible = 1e-9
    # A penalty rises tenfold if a stage leaves more than this share of its entry's residual.
    slow = 0.1
    # If it leaves this share, the penalty is also measured again.
    unmoved = 0.9
    # An entry that is still broken after so many rises cannot be met. More would drown the costs in
    # rounding.
    most_rises = 9
    # The most proximal moves at one set of prices, in a stage.
    moves = 10
    # An entry that grows by this factor in a stage has run away, down a concave cost.
    flight = 100

    def __init__(self, task: Task, cluster: Cluster) -> None:
        super().__init__(task, cluster)
        self._constraints = Constraints(task.model)
        self._inner = FreeNewton(task, cluster, self._constraints)
        self._tolerance = max(self.feasible, 5 * self._constraints.priced.precision)

    def start(self, earlier: Policy | None = None, stage: int = 0) -> ConstrainedState:
        holds = self._constraints.holds
        with tf.device("/CPU:0"), np.errstate(all="ignore"):
            inner = self._inner.start(earlier)
            penalties = self._natural_penalties(inner)
            costs = self.task.model.path_costs(inner.path.states, inner.path.controls)
        prices = Prices(0.0 * holds, penalties)
        return ConstrainedState(inner, prices, costs, np.inf + 0.0 * holds, 0 * penalties)

    def _natural_penalties(self, inner: NewtonState) -> Array:
        """Those that curve a cost about as much as the controls themselves do, along its path."""
        holds = self._constraints.holds
        free = Prices(0.0 * holds, np.full(holds.shape[1], np.finfo(float).tiny))
        newton, inner = self._at(free, inner, self.model.bounds)
        path = inner.path
        units = ProximalNewton.off_saddle * newton.units(path)
        before = self._constraints.values(path.states, path.controls)
        shifts = units * self._inner.rng(0, 1).standard_normal((8, 1, len(units)))
        near = [newton.follow(path, path.controls + shift) for shift in shifts]
        changes = np.nan_to_num(
            [self._constraints.values(p.states, p.controls) - before for p in near]
        )
        reach = np.square(changes).mean(0).sum(0) * np.where(holds[-1], 1, self.model.grid.dt)
        curvature = self.model.steps * np.mean(newton.scales(newton.linearise(path)) * units**2)
        return curvature / np.where(reach > 0, reach, ProximalNewton.off_saddle**2)

    def _at(
        self, prices: Prices, inner: NewtonState, bounds: Array
    ) -> tuple[ProximalNewton, NewtonState]:
        """The iteration at new prices, and the state with its costs at those."""
        self._constraints.set(prices)
        newton = self._inner.within(bounds)
        path = replace(inner.path, costs=newton.follow(inner.path, inner.path.controls).costs)
        return newton, replace(inner, path=path, settled=False, scales=0 * inner.scales)

    def step(self, state: ConstrainedState, stage: int) -> ConstrainedState:
        if state.settled:
            return state
        return self.on_chief(partial(self._step, state, stage), ConstrainedState)

    def _step(self, state: ConstrainedState, stage: int) -> ConstrainedState:
        """Once the constraints are met, other valleys are sought at those prices."""
        state = self._round(state, stage, self.model.bounds)
        if not state.settled or self._broken(state):
            return state
        inner = self._inner.searched(state.inner, self._inner.rng(stage, 2))
        if inner.hops == state.inner.hops:
            return replace(state, inner=inner)
        # The valley may be lower only because it breaks a constraint, so the penalties rise.
        prices = replace(state.prices, penalties=state.prices.penalties / self.slow)
        return replace(
            state, inner=inner, prices=prices, misses=np.inf + state.misses, settled=False
        )

    def _round(self, state: ConstrainedState, stage: int, bounds: Array) -> ConstrainedState:
        prices = state.prices
        rng = self._inner.rng(stage)
        newton, inner = self._at(prices, state.inner, bounds)
        for _ in range(self.moves):
            inner = newton.advance(inner, rng)
            refuse_overflow(self.model, stage, inner.costs, inner.path.controls)
            if solved := inner.settled or inner.residual <= self.slow**2 * min(
                1, np.abs(state.misses).max()
            ):
                break
        if (
            not solved
            and inner.concave.any()
            and (firmer := self._against_flight(state, inner.path))
        ):
            return firmer
        path = inner.path
        move = _distance(inner.path, state.inner.path)
        state = replace(
            state, inner=inner, move=move, costs=self.model.path_costs(path.states, path.controls)
        )
        if not solved:
            return state
        values = self._constraints.values(path.states, path.controls)
        residuals = np.maximum(values, -prices.multipliers / prices.penalties)
        misses = np.nan_to_num(residuals / self._constraints.scales(path.states, path.controls))
        worst = np.abs(misses).max(0)
        slow = worst > np.maximum(self._tolerance, self.slow * np.abs(state.misses).max(0))
        multipliers = np.maximum(0, prices.multipliers + prices.penalties * residuals)
        met = worst.max(initial=0) <= self._tolerance
        settled = bool(inner.settled and met or (slow & (state.rises >= self.most_rises)).any())
        penalties = prices.penalties / np.where(slow, self.slow, 1)
        rises = state.rises + slow
        unmoved = worst > self.unmoved * np.abs(state.misses).max(0)
        if (doubted := slow & (unmoved | (state.rises == 0))).any() and not settled:
            # The path that they were measured on may have been a poor one.
            natural = doubted * np.nan_to_num(self._natural_penalties(inner))
            rises = np.where(natural > penalties, np.minimum(rises, 1), rises)
            penalties = np.maximum(penalties, natural)
            self._constraints.set(prices)
        new = Prices(multipliers, penalties)
        return replace(state, prices=new, misses=misses, rises=rises, settled=settled)

    def _against_flight(
        self, state: ConstrainedState, path: NominalPath
    ) -> ConstrainedState | None:
        """The ``state`` with higher penalties, if the ``path`` has run away through a constraint.

        A cost need be convex only where the constraints hold. A weak penalty then bounds nothing.
        """
        before, now = (
            self._constraints.values(p.states, p.controls) for p in (state.inner.path, path)
        )
        sizes = np.abs(before).max(0)
        fled = (now.max(0) > self.flight * sizes) & (sizes > 0)
        if not fled.any() or state.rises[fled].max() >= self.most_rises:
            return None
        # The other side of an equality would be the next way out, so all rise.
        prices = replace(state.prices, penalties=state.prices.penalties / self.slow)
        return replace(state, prices=prices, rises=state.rises + fled, move=1.0)

    def _broken(self, state: ConstrainedState) -> str:
        """Which entry is furthest from holding, if any is not within the tolerance."""
        misses = np.abs(state.misses)
        if misses.max(initial=0) <= self._tolerance:
            return ""
        path = state.inner.path
        where = "at the end"
        step, entry = np.unravel_index(misses.argmax(), misses.shape)
        if step < self.model.steps:
            where = f"at step {step} (t = {self.model.grid.times[step]:g})"
        value = self._constraints.values(path.states, path.controls)[step, entry]
        text = f"{self._constraints.labels[entry]} is {value:.3g} {where}"
        if not state.settled or value <= 0:
            return f"The constraints and their prices do not yet agree: {text}."
        if not self._is_least(state, int(step), int(entry)):
            return (
                f"A constraint was not met: {text}, though a plan that meets it may exist. Try "
                "another Play(initial=...), or scale it to the size of the costs."
            )
        return (
            f"The game seems infeasible: {text}, though its penalty has risen a billion times. "
            "Loosen it, or try another Play(initial=...)."
        )

    def _is_least(self, state: ConstrainedState, step: int, entry: int) -> bool:
        """Whether no small move could mend the entry.

        Under penalties this high, that is so if the priced game was solved, and the entry is broken
        by more than rounding can explain.
        """
        solved = state.inner.residual < ProximalNewton.rough and not state.inner.blocked
        return solved and state.misses[step, entry] > self._tolerance**0.5

    def assess(self, state: ConstrainedState, stage: int) -> Assessment:
        """Newton's limit at the new prices, whose step is the way that the last ones left."""
        if trouble := self._broken(state):
            return Assessment(np.maximum(state.inner.residuals, state.move), np.inf, trouble)

        def measured() -> NewtonState:
            newton, inner = self._at(state.prices, state.inner, self.model.bounds)
            inner = newton.measure(inner)
            return replace(inner, limit=newton.limit(inner), settled=state.settled)

        return self._inner.assess(self.on_chief(measured, NewtonState), stage)

    def deviation(self, state: ConstrainedState, stages: int) -> tuple[Array, Array]:
        gains = np.zeros(self.model.players)
        path = state.inner.path
        found = np.full(len(gains), np.isfinite(self.assess(state, 0).limit))
        with tf.device("/CPU:0"), np.errstate(all="ignore"):
            for player in np.flatnonzero(~found).tolist():
                bounds = np.where(self.model.owner == player, self.model.bounds, path.controls)
                hers = replace(state, inner=NewtonState.at(self.model, path), settled=False)
                for stage in range(stages):
                    try:
                        hers = self._round(hers, stage, bounds)
                    except DivergenceError:
                        break
                    if hers.settled:
                        found[player] = not self._broken(hers)
                        break
                gains[player] = found[player] * max(0, state.costs[player] - hers.costs[player])
        return gains, found

    def pack(self, state: ConstrainedState) -> tuple[Arrays, Arrays]:
        stated: dict[str, Any] = self._constraints.stated(state.prices.multipliers)
        weights = self._inner.weights(state.inner) | {"costs": state.costs}
        return weights | prefixed(MULTIPLIERS, stated), prefixed(
            "constrained", packed(state, CONSTRAINED)
        )

    def unpack(self, weights: Arrays, rest: Arrays) -> ConstrainedState:
        return unpacked(ConstrainedState, section("constrained", rest), CONSTRAINED)


def _distance(new: NominalPath, old: NominalPath) -> float:
    return float(rms(new.controls - old.controls) / (rms(new.controls) or 1))
