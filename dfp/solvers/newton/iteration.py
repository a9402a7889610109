"""Newton's method on everyone's first-order conditions, made global by proximal steps.

A stage solves the game in which each player also pays::

    mu / 2 * sum of scale * (a - her last controls)^2

by a few plain Newton steps. The move is kept if those close in and no player would rather go back
to her last controls. Then mu falls, and otherwise it rises and the stage is tried again.

Over a long horizon a small change in the controls can empty a stock. So once a move has left the
domain, each also pays for relative changes in the state's distance from its edges.
"""

from dataclasses import dataclass, replace

import numpy as np

from dfp.arrays import Array, rms
from dfp.core.model import Model
from dfp.solvers.newton.paths import NominalPath, Rollouts
from dfp.solvers.newton.restarts import Restarts
from dfp.solvers.newton.riccati import LinearGame, Step, Tether
from dfp.solvers.proximal import Proximal
from dfp.tolerances import LOCAL


@dataclass(frozen=True)
class NewtonState:
    """A stage's result.

    Attributes:
        weight: mu, for the next stage.
        scales: ``[K]``, those of the last stage's proximal term.
        sizes: ``[N]``, the largest that each player's controls have been.
        residuals: ``[N]``, the relative length of each player's part of the plain Newton step.
        limit: An upper limit on the way to where the first-order conditions hold.
        concave: ``[N]``, who is not at a minimum, to second order.
        gains: ``[N]``, what each was found to gain in another valley.
        hops: How often play has moved to another valley.
        blocked: Whether the stage refused a move for leaving the game's domain.
    """

    path: NominalPath
    scales: Array
    sizes: Array
    residuals: Array
    concave: Array
    gains: Array
    weight: float = 0.0
    limit: float = np.inf
    hops: int = 0
    blocked: bool = False
    settled: bool = False

    @classmethod
    def at(cls, model: Model, path: NominalPath) -> "NewtonState":
        """A state of which nothing is known yet."""
        zeros = np.zeros(model.players)
        return cls(path, np.zeros(model.controls), zeros, zeros + 1, zeros > 0, zeros)

    @property
    def costs(self) -> Array:
        return self.path.costs

    @property
    def spread(self) -> Array:
        return np.zeros_like(self.costs)

    @property
    def residual(self) -> float:
        return float(self.residuals.max())


class ProximalNewton:
    """The iteration, for controls within ``bounds`` ``[2, steps, K]``.

    Bounds that hold her rivals in place make it one player's best response.
    """

    # The most stages for a sweep's first guess. The hardest plans met take about 20.
    rough_stages = 30
    # That plan serves once its residual is below this. Noise will move play by more.
    rough = 0.01

    # The most for one proximal game: quadratic convergence needs fewer. They are not tested one by
    # one, so they may cross a kink and return.
    newton_steps = 6
    # A proximal game is solved when the next step is this share of the move.
    closed_in = 0.05
    # And when its slopes have fallen to this share. Off the floor of a stiff, curved valley, the
    # curvature is so large that a short step alone proves nothing.
    slopes_share = 0.5
    # A plain Newton step has this proximal weight, so that a control with no effect stays put.
    least_weight = 1 / Proximal.largest
    # The weight is at least this multiple of any player's negative curvature. A step along that
    # direction is then at most twice the mirrored Newton step.
    above_curvature = 1.5
    # Play that comes to rest on a saddle is moved at random by this share of each control's unit.
    off_saddle = 0.01
    # Newton steps that shrink more slowly than this give no limit on the way that is left.
    contraction = 0.9

    def __init__(self, rollouts: Rollouts, bounds: Array) -> None:
        self.rollouts = rollouts
        self.model = rollouts.model
        self.bounds = bounds
        self._hers = self.model.owner == np.arange(self.model.players)[:, None]
        self._last: LinearGame | None = None
        self._flat = max(self.model.resolution, self.least_weight)

    def linearise(self, path: NominalPath) -> LinearGame:
        if self._last is None or self._last.path.controls is not path.controls:
            self._last = LinearGame(self.model, path, self.bounds)
        return self._last

    def advance(self, state: NewtonState, rng: np.random.Generator) -> NewtonState:
        """One move, after as many refusals as it takes."""
        game = self.linearise(state.path)
        weight = state.weight
        blocked = False
        refusals = 0
        # As in MINPACK, scales never fall: a control whose curvature fades would take wild steps.
        scales = np.maximum(self.scales(game), state.scales)
        while weight < Proximal.largest:
            used = self._convex(game, scales, weight)
            tether = self._tether(state.path, used * scales) if blocked else None
            path, steps = self._proximal(game, scales, used, tether)
            if not (blocked or np.isfinite(path.costs).all()):
                blocked = True
                if self._tether(state.path, used * scales):
                    continue
            if steps and not self._regretted(state.path, path):
                weight = Proximal.lowered(weight or used, quickly=steps <= 2)
                break
            weight = Proximal.raised(used, refusals)
            refusals = refusals + 1
        else:
            path = state.path
            weight = 0.0
        sizes = np.maximum(state.sizes, self._norms(path.controls))
        new = self.measure(
            replace(state, path=path, sizes=sizes, scales=scales, weight=weight, blocked=blocked)
        )
        move = self._relative(path.controls - state.path.controls, new).max()
        if new.concave.any() and move < self.off_saddle**2 and not blocked:
            shaken = path.controls + self.off_saddle * self.units(path) * rng.normal(
                size=game.slopes.shape
            )
            if np.isfinite((near := self.follow(path, shaken)).costs).all():
                return replace(new, path=near, limit=np.inf)
        at_rest = min(new.residual, move) <= self.model.resolution
        return replace(new, settled=at_rest or new.residual >= state.residual and self._noise(new))

    def follow(self, path: NominalPath, controls: Array) -> NominalPath:
        """Other ``controls``, with the path's feedback."""
        return self.rollouts.track(controls, path.states, path.gains, self.bounds)

    def _tether(self, path: NominalPath, weights: Array) -> Tether | None:
        """Halving the way to an edge costs her what halving her controls does, by ``weights``."""
        domain = self.rollouts.domain
        distances = np.abs(path.states[:-1] - domain.origin)
        distances = np.maximum(distances, self.off_saddle * np.median(distances, 0))
        stiffness = np.divide(
            domain.signs**2, distances**2, np.zeros(distances.shape), where=distances > 0
        )
        costs = self._hers @ (weights * np.mean(path.controls**2, 0))
        found = costs[:, None] * stiffness[:, None]
        return Tether(found, path.states[:-1]) if found.any() else None

    def _proximal(
        self, game: LinearGame, scales: Array, weight: float, tether: Tether | None
    ) -> tuple[NominalPath, int]:
        """Where Newton's steps end, and how many they were. Zero means that they failed."""
        centre = game.path.controls
        path = game.path

        def length(change: Array) -> float:
            return float(rms(change * np.sqrt(scales)))

        def slopes_left(game: LinearGame) -> float:
            """The size of what is left of the proximal game's conditions."""
            slopes = game.adjoint(weight * scales * (game.path.controls - centre))[1]
            return length(np.clip(-slopes / scales, *game.room))

        def linearised(path: NominalPath) -> LinearGame:
            if tether:
                return LinearGame(self.model, path, self.bounds, tether=tether)
            return self.linearise(path)

        game = linearised(path) if tether else game
        first = slopes_left(game)
        least = self.least_weight * self.scales(game)
        try:
            step = game.solve(np.maximum(weight * scales, least), centre)
            for taken in range(1, self.newton_steps + 1):
                self.rollouts.deadline.check()
                path = self._take(path, step)
                if not np.isfinite(path.costs).all() or not (game := linearised(path)).finite:
                    break
                # Curvature changes the matrix alone, so that the steps still seek the same point.
                total = np.maximum(self._convex(game, scales, weight) * scales, least)
                anchor = path.controls + weight * scales / total * (centre - path.controls)
                step = game.solve(total, anchor, step.held)
                rounding = self.model.resolution * length(path.controls)
                near = (
                    length(step.controls)
                    <= self.closed_in * length(path.controls - centre) + rounding
                )
                if near and slopes_left(game) <= self.slopes_share * first + rounding:
                    return path, taken
        except np.linalg.LinAlgError:
            pass
        return path, 0

    def _take(self, path: NominalPath, step: Step) -> NominalPath:
        controls = np.where(step.held < 0, self.bounds[0], path.controls + step.controls)
        controls = np.where(step.held > 0, self.bounds[1], controls)
        return self.rollouts.track(controls, path.states + step.states, step.gains, self.bounds)

    def _regretted(self, old: NominalPath, new: NominalPath) -> bool:
        """Whether some player does better with her old controls, against the others' new ones."""
        plans = np.where(self._hers, old.controls[:, None], new.controls[:, None])
        back = np.diag(self.rollouts.costs(plans))
        moved = self._norms(new.controls - old.controls)
        return bool(((moved > 0) & (back < new.costs - self.rounding(new))).any())

    def _terms(self, path: NominalPath) -> Array:
        """``[K]``: the size of the terms in each control's feedback, whose rounding it carries."""
        return rms((np.abs(path.gains) @ np.abs(path.states[:-1, :, None]))[..., 0], 0)

    def rounding(self, path: NominalPath) -> Array:
        """``[N]``: the least change in each cost that means anything, also if the cost is zero."""
        scales = self.scales(self.linearise(path))
        least = (
            self.model.resolution
            * self.model.steps
            * self._hers
            @ (scales * self._terms(path) ** 2)
        )
        return self.model.resolution * (np.abs(path.costs) + least)

    def restarts(self, path: NominalPath, rng: np.random.Generator) -> tuple[Array, Array]:
        """`best_responses` to the path."""
        search = Restarts(self.rollouts, path, self.bounds, self.units(path), self.rounding(path))
        return search.best_responses(rng)

    def scales(self, game: LinearGame) -> Array:
        """``[K]``: each control's typical curvature, which makes mu free of its units.

        Where a cost is flat, the control's slope over its range or size stands in.
        """
        slopes = rms(game.slopes, 0)
        curvatures = np.nan_to_num(np.abs(game.curvatures), posinf=0)
        scales = np.maximum(np.median(curvatures, 0), slopes / self.model.spans)
        size = rms(game.path.controls, 0)
        flat = np.maximum(curvatures.max(0), slopes / np.where(size > 0, size, 1))
        scales = np.where(scales > self.model.resolution * flat, scales, flat)
        return np.where(scales > 0, scales, scales.max() or 1.0)

    def units(self, path: NominalPath) -> Array:
        """``[K]``: a large change in each control. If it is zero, one that doubles its cost."""
        model = self.model
        scales = self.scales(self.linearise(path))
        doubling = np.sqrt(np.abs(path.costs[model.owner]) / (model.steps * scales))
        energy = self._norms(path.controls * np.sqrt(scales))[model.owner]
        units = np.maximum(doubling, energy / np.sqrt(scales))
        zero = units <= model.precision ** (1 / 3) * self._terms(path)
        return np.minimum(np.where(zero, 1, units), model.spans / 2)

    def _convex(self, game: LinearGame, scales: Array, weight: float) -> float:
        """``weight``, raised if need be so that each player's cost curves up by a margin."""
        low = max(weight / self.above_curvature, self._flat)
        high = Proximal.largest
        if not game.concave(low * scales).any():
            return weight
        trial = max(2 * low, self.above_curvature * self._flat**0.5)
        while high > self.above_curvature * low:
            low, high = (trial, high) if game.concave(trial * scales).any() else (low, trial)
            trial = min(np.sqrt(low * high), 16 * low)
        return self.above_curvature * high

    def _norms(self, controls: Array) -> Array:
        """``[N]``, the root mean square of each player's."""
        return np.sqrt(self._hers @ np.mean(controls**2, 0) / self._hers.sum(1))

    def _relative(self, change: Array, state: NewtonState) -> Array:
        """A control is zero if it is rounding beside its unit, its feedback's terms or its past."""
        sizes = self.units(state.path) + self._terms(state.path)
        least = np.maximum(self._norms(sizes[None]), state.sizes)
        size = np.maximum(self._norms(state.path.controls), self.model.precision ** (1 / 3) * least)
        return self._norms(change) / size

    def _noise(self, state: NewtonState) -> bool:
        """Whether the Newton step is small enough to be the rounding of an ill-posed solve."""
        return state.residual < self.model.precision ** (1 / 3)

    def measure(self, state: NewtonState) -> NewtonState:
        """With the ``residuals`` and ``concave`` of its path."""
        game = self.linearise(state.path)
        concave = game.concave(self._flat * self.scales(game))
        step = self._plain(game)
        residuals = state.sizes + np.inf if step is None else self._relative(step.controls, state)
        return replace(state, residuals=residuals, concave=concave, limit=np.inf, settled=False)

    def _plain(self, game: LinearGame) -> Step | None:
        try:
            return game.solve(self.least_weight * self.scales(game), game.path.controls)
        except np.linalg.LinAlgError:
            return None

    def limit(self, state: NewtonState) -> float:
        """If the second plain step is theta times the first, the way left is at most about the
        first over 1 - theta (Deuflhard's estimate). The limit is twice that."""
        step = self._plain(self.linearise(state.path))
        if step is None or state.concave.any() or state.gains.any():
            return np.inf
        ahead = self._take(state.path, step)
        if not np.isfinite(ahead.costs).all():
            return np.inf
        further = self._plain(LinearGame(self.model, ahead, self.bounds))
        if further is None:
            return np.inf
        first, second = (float(self._relative(s.controls, state).max()) for s in (step, further))
        if second <= self.contraction * first:
            way = first / (1 - second / first) if first else 0.0
        else:
            way = first + second if second < self.model.precision ** (1 / 3) else np.inf
        rounding = float(np.finfo(np.float32).eps)  # results are in single precision
        return 2 * (way + rounding) if way < LOCAL else np.inf
