"""Fits an affine function plus one hidden layer, by variable projection (Golub and Pereyra).

With F(W) the features (1, the inputs, the neurons) at the hidden weights W, and y the targets::

    C(W) = argmin over C of |y - F(W) C|^2,    r(W) = y - F(W) C(W)

Levenberg-Marquardt steps minimise |r(W)|^2, with Kaufman's approximation of its Jacobian. Neurons
are added until the fit meets its tolerance, or until more of them stop helping. In the code, "line"
means the affine fit without neurons.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from dfp.arrays import Array
from dfp.core.domain import edges_in_sight
from dfp.policies.fit import Fit, ramp, to_logs


@dataclass(frozen=True)
class Data:
    """Rows of inputs ``x`` ``[P, I]`` and targets ``y`` ``[P, O]``, with their ``weights``.

    Attributes:
        edges: ``[I]``, the side of its ``origin`` to which each input keeps, or else zero.
        worth: ``[O]``, what a unit of each target counts for.
        floor: Targets that are worth less than this are rounding.
        keeps: ``[O]``, the sign that a target must keep, or else zero. It is fitted in logarithms.
        probes: Inputs and targets ``[2, R, I, ...]`` on both sides of R points, along each input.
            If given, the neurons read only the directions in which the targets' slopes vary.
        directions: If given, the most principal components of the inputs that the neurons read.
        regimes: ``[P]``, if given, the regime of each row. A target is an outlier only in its own.
        closed_form: Whether the fit's mean over a step's noise has one, unless it takes logarithms.
    """

    x: Array
    y: Array
    weights: Array
    edges: Array
    worth: Array
    floor: float
    probes: tuple[Array, Array] | None = None
    directions: int | None = None
    keeps: Array | int = 0
    regimes: Array | None = None
    origin: Array | float = 0.0
    closed_form: bool = True


@dataclass(frozen=True)
class Goal:
    """The relative misfit to aim for, with at most ``neurons`` neurons and ``steps`` warm steps.

    Those are for neurons taken over from a neighbouring fit, which start near their optimum.
    If ``quadratic``, the neurons are fixed ones that span the quadratics. A ``frozen`` fit keeps
    the coordinates and the hidden weights of the one before, and so is linear in its targets.
    Neurons are trusted for a ``margin`` beyond their sample, as a share of its range.
    """

    tolerance: float
    neurons: int
    steps: int = 3
    quadratic: bool = False
    frozen: bool = False
    margin: float = 0.2

    # Neurons are added this many at a time, so that five rounds reach the default of 40.
    batch = 8
    # Levenberg-Marquardt steps after neurons are added, since those start at random.
    new_steps = 8
    # New neurons are kept if they leave at most this share of the misfit. A smaller gain may come
    # from fitting the sample's own points.
    helps = 0.8
    # An affine fit that misses by less is taken to be the function itself, since single precision
    # could hardly play the difference.
    exact = 1e-6


@dataclass(frozen=True)
class Projection:
    """A ``fit``, its relative ``misfit``, and that of a line."""

    fit: Fit
    misfit: float
    line: float


@dataclass(frozen=True)
class _Layer:
    """Hidden weights ``[1 + r, H]`` on (1, the r directions), with their least-squares solution."""

    weights: Array
    coefficients: Array
    residual: Array
    features: Array
    factor: tuple[Array, bool]
    slopes: Array
    loss: float

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.residual))


class _Problem:
    """The data in standardised coordinates, which are logarithms where the signs say so."""

    # On the output layer. It keeps its weights small enough for single precision to add them up.
    ridge = 1e-9
    # A misfit is measured against its target's variation, since slopes steer play. So that a
    # constant target has a scale too, this share of its mean counts as variation.
    level_share = 0.1
    # A neuron with this slope in standardised inputs is a parabola, to 1% within three deviations.
    gentle = 0.05
    # The most that a quadratic bends in. They take 136 neurons.
    quadratic_directions = 16
    # A target this many median distances from the median gets half the weight.
    outlier = 5
    # This share of the sample gives the slopes beyond each side. Fewer points would pass on the
    # neurons' wiggles.
    fringe = 0.1

    def __init__(self, data: Data, log_in: Array, log_out: Array) -> None:
        self.data = data
        self.log_in = log_in
        self.log_out = log_out
        self.origin = np.where(log_in != 0, data.origin, 0.0)
        u = to_logs(data.x, log_in, self.origin)
        v = to_logs(data.y, log_out)
        self.centre = u.mean(0)
        spread = u.std(0)
        self.spread = np.where(
            spread > 1e-13 * np.abs(self.centre), spread, np.abs(self.centre) + 1
        )
        # A change in a logarithm is worth that share of the target's size.
        worth = data.worth * np.where(log_out != 0, _median(np.abs(data.y)), 1)
        weights = data.weights.astype(float)
        rounding = data.floor**2 + 1e-300
        regimes = np.zeros(len(v)) if data.regimes is None else data.regimes
        for rows in regimes == np.unique(regimes)[:, None]:
            distances = np.square((v[rows] - _median(v[rows])) * worth).sum(1)
            weights[rows] /= 1 + distances / (self.outlier**2 * _median(distances) + rounding)
        weights /= weights.sum()
        self.level = weights @ v
        squares = (
            weights @ (v - self.level) ** 2
            + (self.level_share * np.where(log_out, 1, self.level)) ** 2
        )
        self.scale = (np.hypot(np.sqrt(squares @ worth**2), data.floor) or 1.0) / np.where(
            worth > 0, worth, 1
        )
        self.root = np.sqrt(weights)[:, None]
        self.inputs = np.c_[np.ones(len(u)), (u - self.centre) / self.spread]
        self.targets = (v - self.level) / self.scale * self.root
        self.basis = np.zeros((len(self.centre), 0))
        self.seen = self.inputs[:, :1]
        self.line = self.solve(np.zeros((1, 0)))

    def solve(self, weights: Array) -> _Layer:
        neurons, slopes = ramp(self.seen @ weights)
        features = np.hstack([self.inputs, neurons]) * self.root
        known = self.inputs.shape[1]
        gram = features.T @ features
        ridge = np.where(np.arange(len(gram)) < known, 1e-13, self.ridge) + 1e-13 * np.diag(gram)
        factor = scipy.linalg.cho_factor(gram + np.diag(ridge), check_finite=False)
        found = scipy.linalg.cho_solve(factor, features.T @ self.targets, check_finite=False)
        residual = self.targets - features @ found
        loss = np.square(residual).sum() + self.ridge * np.square(found[known:]).sum()
        return _Layer(weights, found, residual, features, factor, slopes, loss)

    def choose_directions(self, tolerance: float) -> None:
        """The leading eigenvectors of the variation in the targets' slopes (an active subspace)."""
        inputs = self.inputs[:, 1:]
        values, vectors = np.linalg.eigh(inputs.T @ inputs / len(inputs))
        self.basis = vectors[:, values > 1e-10][:, -(self.data.directions or len(values)) :]
        if self.data.probes is not None:
            u = to_logs(self.data.probes[0], self.log_in, self.origin)
            v = to_logs(self.data.probes[1], self.log_out)
            steps = (u[0] - u[1]) / self.spread
            changes = (v[0] - v[1]) / self.scale
            usable = np.isfinite(changes).all((1, 2))
            if usable.sum() > 1:
                slopes = np.linalg.pinv(steps[usable], 1e-6) @ changes[usable]
                slopes -= slopes.mean(0)
                values, vectors = np.linalg.eigh((slopes @ slopes.mT).mean(0))
                self.basis = vectors[:, values >= min(tolerance**2, values[-1])]
        self.seen = np.c_[np.ones(len(inputs)), inputs @ self.basis]

    def taken_over(self, other: Fit, moved: bool) -> Array:
        """Another fit's hidden weights: in place, or ``moved`` with the sample."""
        if moved:
            return np.vstack([other.shift, self.basis.T @ (other.kernel * other.spread[:, None])])
        shift = other.shift + (self.centre - other.centre) @ other.kernel
        return np.vstack([shift, self.basis.T @ (other.kernel * self.spread[:, None])])

    def drawn(self, layer: _Layer, count: int, rng: np.random.Generator) -> Array:
        """New neurons of random direction, which bend where the residual is large."""
        kernel = rng.standard_normal((self.basis.shape[1], count))
        kernel *= rng.uniform(1, 3, count) / np.linalg.norm(kernel, axis=0)
        squares = np.square(layer.residual).sum(1)
        places = self.seen[rng.choice(len(squares), count, p=squares / squares.sum()), 1:]
        return np.vstack([-(places * kernel.T).sum(1), kernel])

    def parabolas(self) -> Array:
        """Neurons so gentle that each is a parabola, along each direction and each sum of two."""
        axes = np.eye(self.basis.shape[1])[-self.quadratic_directions :]
        axes /= np.maximum(axes @ self.seen[:, 1:].std(0), 1e-3)[:, None]
        first, second = np.triu_indices(len(axes))
        return np.vstack([np.zeros(len(first)), self.gentle * (axes[first] + axes[second]).T])

    def descend(self, layer: _Layer, tolerance: float, steps: int) -> _Layer:
        damping = 1e-3
        size = self.seen.shape[1]
        for _ in range(steps):
            if layer.misfit <= tolerance:
                break
            out = layer.coefficients[self.inputs.shape[1] :]
            moves = (self.seen * self.root)[:, :, None] * layer.slopes[:, None]
            moves = moves.reshape(len(moves), -1)
            cross = layer.features.T @ moves
            explained = cross.T @ scipy.linalg.cho_solve(layer.factor, cross, check_finite=False)
            normal = (moves.T @ moves - explained) * np.tile(out @ out.T, (size, size))
            gradient = ((moves.T @ layer.residual) * np.tile(out, (size, 1))).sum(1)
            unit = (np.trace(normal) / len(normal) + 1e-300) * np.eye(len(normal))
            while damping < 1e3:
                step = np.linalg.solve(normal + damping * unit, gradient)
                trial = self.solve(layer.weights + step.reshape(layer.weights.shape))
                if trial.loss < layer.loss:
                    layer = trial
                    damping = damping / 4
                    break
                damping *= 10
        return layer

    def restated(self, layer: _Layer, margin: float | None) -> Fit:
        known = self.inputs.shape[1]
        found = layer.coefficients * self.scale
        kernel = self.basis @ layer.weights[1:] if layer.weights.size else np.zeros((known - 1, 0))
        whole = replace(
            Fit.constant(known - 1, found[0] + self.level),
            log_in=self.log_in.astype(float),
            origin=self.origin,
            centre=self.centre,
            spread=self.spread,
            linear=found[1:known] / self.spread[:, None],
            kernel=kernel / self.spread[:, None],
            shift=layer.weights[0],
            out=found[known:],
            log_out=self.log_out.astype(float),
        )
        if margin is None or not whole.neurons:
            return whole
        u = self.inputs[:, 1:] * self.spread
        beyond = margin * np.ptp(u, 0)
        order = u.argsort(0)
        count = math.ceil(self.fringe * len(u))
        below, above = (
            whole.linear + (whole.kernel * layer.slopes[rows].mean(0)) @ whole.out
            for rows in (order[:count], order[-count:])
        )
        box = {"low": u.min(0) - beyond, "high": u.max(0) + beyond}
        return replace(whole, **box, below=below, above=above)


def _median(rows: Array) -> Array:
    """Along the first axis. On a few hundred rows, `np.median` takes five times as long."""
    ordered = np.sort(rows, 0)
    return (ordered[(len(rows) - 1) // 2] + ordered[len(rows) // 2]) / 2


def _straightest(data: Data, tolerance: float) -> _Problem:
    """The problem in the coordinates in which a line fits best.

    Logarithms make lines of power laws and exponentials. Without an edge they are taken only if
    that line is exact, or if they rule out no expectation in closed form.
    """
    signs = np.sign(data.y[0])
    sizes = np.abs(data.y * data.worth).mean(0)
    signs = signs * (data.y * signs > 0).all(0)
    best = _Problem(data, 0 * data.edges, 0 * signs)
    if best.line.misfit < Goal.exact:
        return best
    if (kept := signs * (signs == data.keeps)).any():
        best = _Problem(data, 0 * data.edges, kept)
    log_in = edges_in_sight(data.x, data.edges, data.origin)
    log_out = np.where(sizes > tolerance * sizes.max(), signs, kept)
    if not (log_in.any() or log_out.any()):
        return best
    logs = _Problem(data, log_in, log_out)
    bar = best.line.misfit if log_in.any() else Goal.exact
    if not (data.closed_form or log_in.any()):  # they also keep a sign that neurons could lose
        bar = 2 * best.line.misfit
    return logs if logs.line.misfit < bar else best


def _refitted(old: Fit, data: Data) -> Fit:
    """``old``, plus the least-squares fit of what it misses."""
    x = data.x[:, : len(old.centre)]
    usable = old.holds(x) & ((data.y * old.log_out > 0) | (old.log_out == 0)).all(1)
    features = old.features(x[usable])
    weights = data.weights[usable]
    missed = to_logs(data.y[usable], old.log_out) - features @ old.coefficients
    missed -= old.beyond(x[usable])
    sizes = np.r_[1, old.spread, np.ones(old.neurons)]
    root = np.sqrt(weights / weights.sum())[:, None]
    change = np.linalg.lstsq(features / sizes * root, missed * root, _Problem.ridge**0.5)[0]
    return old.with_coefficients(old.coefficients + change / sizes[:, None])


def fit(data: Data, goal: Goal, others: list[Fit], rng: np.random.Generator) -> Projection:
    """Hidden weights start from whichever of the ``others`` fits best."""
    if goal.frozen:
        return Projection(_refitted(others[0], data), 0.0, 0.0)
    problem = _straightest(data, goal.tolerance)
    layer = line = problem.line
    if line.misfit > goal.tolerance and goal.neurons:
        problem.choose_directions(goal.tolerance)
        if goal.quadratic:
            layer = problem.solve(problem.parabolas())
            return Projection(problem.restated(layer, margin=None), layer.misfit, line.misfit)
        starts = [
            problem.taken_over(other, moved or not np.array_equal(other.log_in, problem.log_in))
            for other, moved in zip(others, (False, True), strict=False)
            if 0 < other.neurons <= goal.neurons and len(other.centre) == len(problem.centre)
        ]
        weights = np.zeros((problem.seen.shape[1], 0))
        if starts:
            best = min(map(problem.solve, starts), key=lambda each: each.loss)
            layer = problem.descend(best, goal.tolerance, goal.steps)
            weights = layer.weights
        while layer.misfit > goal.tolerance and (room := goal.neurons - weights.shape[1]):
            weights = np.hstack([weights, problem.drawn(layer, min(goal.batch, room), rng)])
            grown = problem.descend(problem.solve(weights), goal.tolerance, goal.new_steps)
            if grown.misfit > max(goal.helps * layer.misfit, goal.tolerance):
                break
            layer = grown
            weights = grown.weights
    return Projection(problem.restated(layer, goal.margin), layer.misfit, line.misfit)
