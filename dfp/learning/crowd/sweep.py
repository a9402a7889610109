"""One backward sweep for a crowd, whose result is the policy of all."""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays, prefixed, section, select
from dfp.devices.team import Delegation
from dfp.learning.backward import fits
from dfp.learning.backward.orders import Orders
from dfp.learning.backward.sizes import LOOSEST
from dfp.learning.backward.slopes import Points
from dfp.learning.backward.step_fit import COLD_START, NEGLIGIBLE
from dfp.learning.backward.sweep import Outcome
from dfp.learning.backward.trunks import TrunkTrainer
from dfp.learning.crowd.fits import Fitter, Frame, bend, pool_for
from dfp.learning.crowd.slopes import CrowdSlopes
from dfp.learning.crowd.step import CrowdStep
from dfp.learning.quadrature import CrowdRule
from dfp.policies.shared import Shared


@dataclass(frozen=True)
class Fitted:
    """A step's result. ``misses`` has mean squares: the control's miss and size, then the
    costate's."""

    new: Arrays
    old: Arrays
    costate: Arrays
    trunks: Arrays
    misses: Array


class CrowdSweeper:
    """Every worker makes the same small fits. Trunks train on one device, and are shared."""

    def __init__(self, policy: Shared, trainer: TrunkTrainer, reactive: bool, jit: bool) -> None:
        self.policy, self.grid, self._trainer = policy, policy.grid, trainer
        self._slopes, self._rule = CrowdSlopes(policy, reactive, jit), CrowdRule.of(self.grid, 0)

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return self._slopes.seconds + self._trainer.descend.seconds

    def sweep(self, team: Delegation, orders: Orders, rng: np.random.Generator) -> Outcome:
        done, tolerance = list[Fitted](), orders.effort.tolerance
        for index in reversed(range(self.grid.steps)):
            states = orders.cloud.points(index, rng, orders.effort.points)
            points = Points(states, *self._rule.draw(rng, len(states)))
            later = done[-1].costate if done else self._blank(orders, states)
            typical = np.median(np.abs(orders.cloud.played.controls[:16, index]), (0, 1))
            unit = np.maximum(np.median(orders.unit, 0), typical)
            play = select(orders.weights, (0, index))
            step = CrowdStep(self._slopes, team, orders, index, later, points, play, unit)
            with np.errstate(all="ignore"):
                done.append(self._solve(step, done[-1].trunks if done else orders.trunk, tolerance))
            tolerance = max(orders.effort.tolerance, min(LOOSEST, _misfit(done[-1:]) / 3))
        done.reverse()
        new, old = (self.policy.whole([getattr(d, name) for d in done]) for name in ("new", "old"))
        costate = {n: np.stack([d.costate[n] for d in done])[None] for n in done[0].costate}
        return Outcome(new, old, costate, _misfit(done))

    def _blank(self, orders: Orders, states: Array) -> Arrays:
        """A costate of the right shapes for the last step, which does not read it."""
        policy, hidden = self.policy, orders.effort.hidden
        blank = pool_for(policy, states) if hidden else {}
        for name, more in (("own", 0), ("other", policy.size)):
            trunk = select(section(name, orders.trunk), 0) if hidden else {}
            widths = {"linear": more + (policy.inputs if hidden else 2 * policy.size)}
            widths |= {"out": len(trunk[f"shift.{len(policy.widths) - 1}"])} if hidden else {}
            heads = {n: np.zeros((policy.size, width), "f") for n, width in widths.items()}
            blank |= prefixed(name, trunk | heads | {"bias": np.zeros(policy.size, "f")})
        return blank

    def _solve(self, step: CrowdStep, trunks: Arrays, tolerance: float) -> Fitted:
        policy, states, k = self.policy, step.points.states, len(step.unit)
        size, hidden, pool = policy.size, step.orders.effort.hidden, pool_for(policy, states)
        wide = Frame.of(self._slopes.inputs(step.team, pool, states), 2 * size)
        frame, pool = (wide, pool) if hidden else (wide.first(2 * size), {})
        old = step.control()
        answer = step.answer(old, tolerance)
        raw, mass = step.targets(answer)
        parts = [raw, self._standard(answer.slopes[0, :, k : k + size], states)]
        trunk = self._trunk(step, section("own", trunks), frame, parts, mass)
        fit = Fitter(policy, frame, trunk)
        answer, raw, miss = step.settle(answer, old, fit, pool, tolerance)

        slopes = (answer.slopes[0] if step.orders.cautious else step.at(raw))[:, k:]
        own, usable = slopes[:, :size], answer.rested & np.isfinite(slopes.sum(1))
        near = step.near(raw, mass := step.targets(answer)[1])
        mass = np.minimum(mass, fits.robust_weights(own[None], usable[None]))
        hers, own_miss = fit(own, mass)
        other, outer = self._other(step, section("other", trunks), frame, slopes[:, size:], mass)
        if not hidden:
            miss = bend(policy, wide, step.orders.trunk, raw, near)
            own_miss = bend(policy, wide, step.orders.trunk, own, mass)
        floor = np.square(NEGLIGIBLE * step.unit, dtype=np.float64).sum()
        sizes = [fits.mean_square(values[None], mass)[0] for values in (raw, own)]
        return Fitted(
            step.play,
            fit(old, near)[0] | pool,
            prefixed("own", hers) | prefixed("other", other) | pool,
            prefixed("own", trunk) | prefixed("other", outer),
            np.array([[miss, sizes[0] + floor], [own_miss, sizes[1]]]),
        )

    def _standard(self, slopes: Array, states: Array) -> Array:
        """Gradients ``[R, d]`` in standardised states, so that coordinates count alike."""
        return slopes * states[:, : self.policy.size].std(0)

    def _other(
        self, step: CrowdStep, trunk: Arrays, frame: Frame, slopes: Array, mass: Array
    ) -> tuple[Arrays, Arrays]:
        """The fit of her gradient in a rival's state, and its trunk."""
        size, rivals, states = self.policy.size, self._slopes.rivals, step.points.states
        frame = frame.beside(states[:, size : size * (1 + rivals)].reshape(-1, rivals, size))
        targets, mass = slopes.reshape(-1, size), mass.repeat(rivals, 1)
        trunk = self._trunk(step, trunk, frame, [self._standard(targets, states)], mass)
        return Fitter(self.policy, frame, trunk)(targets, mass)[0], trunk

    def _trunk(
        self, step: CrowdStep, trunk: Arrays, frame: Frame, parts: list[Array], mass: Array
    ) -> Arrays:
        """Hidden layers for ``parts``, trained on from the next step's."""
        effort = step.orders.effort
        if not effort.iterations:
            return trunk if effort.hidden else {}
        count = effort.iterations * (COLD_START if step.index == self.grid.steps - 1 else 1)
        mass = np.minimum(mass, fits.robust_weights(parts[-1][None], mass > 0))
        data = frame.inputs, [part[None] for part in parts], mass, count, effort.rate
        return step.team.gather(lambda group: self._trainer(group.device, trunk, *data), 1)


def _misfit(steps: list[Fitted]) -> float:
    misses, sizes = np.sum([step.misses for step in steps], 0).T
    return float(np.sqrt(misses / np.maximum(sizes, 1e-300)).max())
