"""Sets up sweeps and their samples, and measures the play that they give."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dfp.arrays import Array, rms
from dfp.core.domain import Domain
from dfp.core.double_rollout import following, roll_out
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.devices.cluster import Cluster
from dfp.induction.crowd_sweep import CrowdSweep
from dfp.induction.functions import Controls, Representation
from dfp.induction.projection import Goal
from dfp.induction.sample import CrowdSampler, Sampler, is_narrow
from dfp.induction.separate import SeparateFits
from dfp.induction.shared import SharedFits
from dfp.induction.shock_rules import ShockRules
from dfp.induction.state import Record
from dfp.induction.sweep import Sweep
from dfp.problem.grid import Grid, Stream, generator
from dfp.task import Task
from dfp.tolerances import ESCAPES, LOCAL, NEGLIGIBLE_CONTROL, SAMPLE_PATHS


class SweepRunner:
    """All that is fixed for a run's sweeps, for players who each have their own fits.

    Attributes:
        noise: The paths on which stages are compared.
        joint: Whether all players move at once, rather than each against a belief.
        aim: The accuracy that play is taken to.
        reacting: Whether a costate has the slopes of rivals' policies of later steps in it.
    """

    sweeps = Sweep
    samplers: Callable[..., Sampler] = Sampler

    # The default of the most neurons in a fit. It serves up to four directions of bending.
    most_neurons = 40
    # How often the sample doubles when sweeps stop closing in. Twice halves a fit's sampling error.
    # One more doubling goes to the neurons.
    most_doublings = 2
    # Paths on which a deviation is tried. Both sides use the same paths, so few are needed.
    trial_paths = 128
    # Those on which a player who regrets her move is first sought.
    regret_paths = trial_paths
    # A quadratic is fitted on this many points for each entry of its matrix.
    points_per_weight = 16
    # Play has settled when a sweep moves it by less than this multiple of the accuracy. That move
    # is about the error of the sweep before, and it counts in full in the error limit.
    still = 5
    # A move below this, or below three misfits, may be the fits' own error. It is kept untested.
    fit_noise = 0.01
    # A move fails if it takes this share of the paths out of the domain. A smaller share may be
    # only the tails, where fits extrapolate.
    lost = 0.02
    # After a move below this, the next answer lies within the sample, where neurons are safe.
    near = 0.5
    # Steps that move a stationary fit's hidden weights in a stage. It has no neighbours in time to
    # share that work with. Without noise they would chase fine detail that nothing smooths.
    stationary_steps = 20
    # Noise carries its next states out of its sample, so its neurons are trusted only this far
    # beyond. But not where rivals react: the kink at their end would be a jump in a costate.
    stationary_margin = 0.02
    # The sample that shows the drift has this many times the usual least jitter.
    wider = 2.0
    # How often play may be moved off a saddle.
    escapes = ESCAPES

    def __init__(self, task: Task, cluster: Cluster, domain: Domain) -> None:
        self.task = task
        self.model = task.model
        self.domain = domain
        self.fits = self.representation(task.model, cluster)
        self.noise = self.draw(generator(task.seed, Stream.VALIDATION), SAMPLE_PATHS)
        self.joint = not {"belief", "order"} & task.features.keys()
        # The last move counts in the limit, so a loose accuracy must leave room for the promise.
        self.aim = min(task.rules.accuracy, task.rules._promise / (2 * self.still))
        self.reacting = task.information.reactive and task.grid.players > 1
        self._least_doublings = 0
        self._fit_steps = Goal.steps
        self._fit_margin = Goal.margin
        self._last: tuple[Sequence[Controls], Paths] | None = None

    @staticmethod
    def kind(grid: Grid) -> type["SweepRunner"]:
        """The one that suits the grid's players."""
        return CrowdRunner if grid.shared else SweepRunner

    @staticmethod
    def representation(model: Model, cluster: Cluster) -> Representation:
        return SeparateFits(model, cluster)

    @classmethod
    def numbers(cls, task: Task) -> int:
        """About how many a sweep holds at once: in rollouts, a step's derivatives, and the fits."""
        grid = task.grid
        controls = sum(grid.game.control_dims)
        size = grid.state_size + controls
        points = max(4 * Sampler.base_points, task.training.paths or 0)
        paths = max(SAMPLE_PATHS, points // 2) * grid.steps * (size + grid.step_noises)
        step = (points + 48 * grid.state_size) * size * 12
        step += (
            points // 4 * bool(grid.game.shocks) * ShockRules.most_nodes * (size + grid.step_noises)
        )
        fits = grid.steps * (grid.state_size + 2 * cls.most_neurons) * grid.state_size
        # A fit has a column for each hidden weight, and a stage game for each control.
        columns = 6 * points * cls.most_neurons * min(grid.state_size, Sampler.few_states)
        columns += 4 * points * controls * size
        noises = 3 * grid.step_noises**2 * (not grid.game.owned)
        movers = 1 if task.cost_weights else grid.players
        return 6 * paths + max(columns, movers * step) + 4 * grid.players * fits + noises

    @property
    def inputs(self) -> int:
        """Those of an affine fit."""
        return self.model.states

    @property
    def imitation_points(self) -> int:
        """The points on which a given policy is fitted."""
        return 2 * Sampler.base_points + 16 * self.model.states

    def over(self, steps: int, stride: int) -> "SweepRunner":
        """The same for a game with no end, with its paths as in `Model.over`.

        One fit then has the states of all times, so its sample is larger but no wider.
        """
        new = copy.copy(self)
        new.model = self.fits.model.over(steps, stride)
        new.noise = new.draw(generator(self.task.seed, Stream.VALIDATION), self.trial_paths)
        new.reacting = False
        new._least_doublings = 1
        if len(self.fits.model.noises):
            new._fit_steps = self.stationary_steps
            new._fit_margin = Goal.margin if self.reacting else self.stationary_margin
        new._last = None
        return new

    def draw(self, rng: np.random.Generator, paths: int) -> Array:
        grouping = self.model.grid.grouping
        paths = min(paths, CrowdSampler.players_in_all // grouping.copies) * self.model.random
        return self.model.grid.noise(rng, max(grouping.least_paths, 2, paths))

    def rng(self, *key: int) -> np.random.Generator:
        return generator(self.task.seed, Stream.SWEEP, *key)

    def play(self, policy: Sequence[Controls]) -> Paths:
        if self._last is None or self._last[0] is not policy:
            self._last = policy, roll_out(self.model, self.domain, following(policy), self.noise)
        return self._last[1]

    def strays(self, new: Paths, old: Paths) -> bool:
        """Whether too many more paths leave the domain, run away, or run into a pole of a cost."""
        usual = np.abs(old.costs[old.inside]).max(initial=0) or np.inf
        sound = new.moderate & (new.costs.max(1) <= Paths.runaway**2 * usual)
        return bool(sound.mean() < max(old.moderate.mean() - self.lost, self.lost))

    def control_units(self, sizes: Array) -> Array:
        """``[K]``, from the controls' ``sizes``. A zero takes the size of its owner's others."""
        model = self.model
        sizes = np.resize(sizes.reshape(model.grid.grouping.copies, -1).mean(0), len(sizes))
        largest = np.array([sizes[model.owner == player].max() for player in model.owner])
        span = np.where(model.high > model.low, model.high - model.low, np.inf)
        fallback = np.where(
            largest > model.resolution * sizes.max(), largest, sizes.max() or np.minimum(span, 1)
        )
        return np.where(sizes > model.precision ** (1 / 3) * fallback, sizes, fallback)

    def measured(self, played: Paths, sampled: Array | float = 0.0) -> Record:
        """``sampled`` ``[K]`` is the size of the controls around the play.

        A control that is nearly zero on the path counts as 2% of that.
        """
        on_paths = np.zeros(self.model.controls)
        if played.inside.any():
            on_paths = rms(played.controls[:, played.inside], (0, 1))
        sizes = np.maximum(on_paths, NEGLIGIBLE_CONTROL * sampled)
        by_player = np.sqrt(np.bincount(self.model.owner, sizes**2) / np.bincount(self.model.owner))
        return Record(
            *played.cost_moments(),
            sizes=np.maximum(by_player, self.model.precision ** (1 / 3) * by_player.max()),
            units=self.control_units(sizes),
            narrow=self.reacting and len(self.fits.movers) > 1 and is_narrow(played),
        )

    def distance(self, new: Paths, old: Paths, sizes: Array) -> Array:
        """``[N]``, relative to the ``sizes``."""
        both = replace(new, inside=new.inside & old.inside)
        change = both.sizes(self.model.owner, new.controls - old.controls)
        return np.where(
            change > 0, change / np.maximum(sizes, change / 2), 1.0 * (not both.inside.any())
        )

    def goal(self, record: Record) -> Goal:
        """Neurons are used once a line misses the tolerance."""
        training = self.task.training
        usual = self.most_neurons * (2 if record.doublings > self.most_doublings else 1)
        neurons = sum(training.widths) if training.widths else usual
        tolerance = Goal.exact if record.narrow else self.aim / 3
        return Goal(
            tolerance=tolerance,
            neurons=neurons * (record.near and record.line > tolerance),
            steps=min(training.iterations or self._fit_steps, 10 * Goal.steps),
            quadratic=record.narrow,
            margin=self._fit_margin,
        )

    def _points(self, record: Record, goal: Goal) -> int:
        grown = min(record.doublings, self.most_doublings)
        doublings = max(min(self.inputs, 3) - 1, self._least_doublings) + grown
        points = Sampler.base_points * 2**doublings if goal.neurons else Sampler.base_points // 2
        if goal.quadratic:  # its few weights are linear
            enough = max(Sampler.base_points, self.points_per_weight * self.inputs**2)
            points = min(points, enough * 2**grown)
        return max(self.task.training.paths or points + 4 * self.inputs, 4 * self.inputs + 32)

    def sweep(
        self, record: Record, movers: Array, rivals: Sequence[Controls] | None, *key: int
    ) -> Sweep:
        """A plain sweep, after the stages that gave the ``record``."""
        return self.sweeps(
            fits=self.fits,
            domain=self.domain,
            reactive=self.task.information.reactive,
            movers=movers,
            rivals=rivals,
            goal=self.goal(record),
            units=record.units,
            costs=record.costs,
            weight=0.0,
            far=record.move > LOCAL,
            line=record.line,
            rng=partial(self.rng, *key),
            deadline=self.task.deadline,
            omitted=self.model.jumps.regimes | self.fits.model.exogenous,
        )

    def may_drift(self, record: Record) -> bool:
        """Whether rivals' slopes can carry in an error from states that play never reaches.

        Exact lines hold at any state.
        """
        return self.reacting and record.line >= Goal.exact

    def sampler(self, policy: Sequence[Controls], record: Record, sweep: Sweep) -> Sampler:
        """For a ``sweep`` around the play of ``policy``."""
        return self.samplers(
            self.model,
            self.domain,
            following(policy),
            units=sweep.units,
            count=self._points(record, sweep.goal),
            rng=sweep.rng(2),
            first=not record.swept,
            narrow=sweep.goal.quadratic,
            reacting=self.reacting,
            wider=self.wider if sweep.wide else 1.0,
        )


class CrowdRunner(SweepRunner):
    """For like players, who share their fits."""

    sweeps = CrowdSweep
    samplers = CrowdSampler
    # Each delegate is tried, on paths that hold the whole crowd.
    regret_paths = SweepRunner.trial_paths // 4
    # A shift of one player is no shared policy.
    escapes = 0
    # Its fits have few inputs, whatever N is.
    imitation_points = 2 * Sampler.base_points

    @staticmethod
    def representation(model: Model, cluster: Cluster) -> Representation:
        return SharedFits(model)

    @classmethod
    def numbers(cls, task: Task) -> int:
        grid = task.grid
        size = grid.state_size + sum(grid.game.control_dims)
        points = max(4 * Sampler.base_points, task.training.paths or 0)
        return 64 * (6 * grid.steps * (size + grid.step_noises) + points * size)

    @property
    def inputs(self) -> int:
        return 2 * self.model.states // self.model.players
