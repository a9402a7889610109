"""The backward learner for like players. Its time and memory grow linearly with their number."""

import math
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays, prefixed, repeated, section, select
from dfp.devices.cluster import Cluster
from dfp.devices.team import Delegation
from dfp.information.beliefs import Belief
from dfp.information.closed_loop import ClosedLoop
from dfp.information.information import Information
from dfp.learning.backward.learner import BackwardLearner
from dfp.learning.backward.orders import Orders
from dfp.learning.backward.schedule import QUADRATIC, TOP, TRAINED
from dfp.learning.backward.sizes import BATCH, POINTS, Sizes
from dfp.learning.backward.sweep import Sweeps
from dfp.learning.backward.trunks import TrunkTrainer
from dfp.learning.check.costates import Costates
from dfp.learning.check.residual import Branching
from dfp.learning.crowd.cloud import CrowdCloud
from dfp.learning.crowd.costates import CrowdCostates
from dfp.learning.crowd.fits import first_trunks
from dfp.learning.crowd.step import MOVER
from dfp.learning.crowd.sweep import CrowdSweeper
from dfp.learning.learner import GIB
from dfp.learning.quadrature import CrowdRule, Noises
from dfp.policies.policy import Profile
from dfp.policies.shared import Shared
from dfp.policies.simulation import Trajectories, clip, roll_out
from dfp.problem.options import Play, Training

CLOUD_PLAYERS, FEWEST_PATHS = 2**17, 64
"""A cloud's paths hold about this many players. Each path serves many points, one for each."""


@dataclass(frozen=True)
class CrowdSizes(Sizes):
    """A subnet has few inputs, whatever N is."""

    def points(self, level: int) -> int:
        points = self.policy.grid.thinned(POINTS, most=4)
        if level >= TRAINED:
            width = min(4, max(1, self.policy.inputs / 8))
            points = self.policy.grid.thinned(int(POINTS * 2 ** (level - TRAINED) * width), most=2)
        return BATCH * math.ceil((self.training.paths or points) / BATCH)

    def paths(self, points: int) -> int:
        """Those behind a cloud."""
        return min(points // 2, max(FEWEST_PATHS, CLOUD_PLAYERS // self.policy.grid.players))

    @property
    def memory(self) -> int:
        grid, points = self.policy.grid, self.points(TOP)
        wide = grid.state_size + grid.step_noises + grid.players * grid.control_dim
        cloud = 8 * self.paths(points) * grid.steps * wide
        step = points * (8 * grid.state_size + 3 * CrowdRule.of(grid, 0).size * grid.step_noises)
        check = 2 * math.prod(Branching.of(grid)) * grid.steps * (wide + grid.drawn_size)
        own = 12 * grid.players * (grid.steps * grid.control_dim) ** 2
        return GIB + 4 * (max(cloud + step, check) + own)


class CrowdLearner(BackwardLearner):
    """Its weights have one row. Each group is a delegate, who holds a copy of them."""

    policy: Shared
    sizes: CrowdSizes

    def __init__(
        self, information: Information, policy: Shared, rules: Play, training: Training, seed: int
    ) -> None:
        super().__init__(information, policy, rules, training, seed)
        self.sizes = CrowdSizes(policy, training)

    def _make_team(self, cluster: Cluster) -> Delegation:
        return Delegation(cluster, self.grid.delegates)

    def _make_sweeper(self, maps: ClosedLoop, trainer: TrunkTrainer) -> Sweeps:
        return CrowdSweeper(self.policy, trainer, self.information.reactive, self.training.jit)

    def _orders(self, players: Array, rivals: Arrays | None, rng: np.random.Generator) -> Orders:
        effort, profile = self.sizes.effort(self.schedule), Profile(self.policy, self.weights)
        noise = self.grid.noise(rng, self.sizes.paths(effort.points))
        cloud = CrowdCloud(profile, noise, self._unit, effort.breadth, rng)
        trunks = first_trunks(self.policy, self.seed, self.schedule.level == QUADRATIC)
        varying = any(callable(weight) for _, weight, _ in self.grid.game.volatilities())
        noises = Noises(CrowdRule.of(self.grid, 0).active, controlled=varying)
        return Orders(MOVER, self.weights, None, cloud, noises, effort, self._unit, trunks)

    def respond(self, belief: Belief, players: Array) -> Arrays:
        """The report has everyone's own costs, which one simulation gives."""
        report, noise = super().respond(belief, players), self.examiner.validation_noise()
        parts = np.array_split(noise, math.ceil(len(noise) / self.grid.chunk))
        profile = Profile(self.policy, self.weights)
        costs = np.concatenate([profile.simulate(part).costs for part in parts], dtype=np.float64)
        return report | {"cost": costs.mean(0), "spread": costs.std(0)}

    def set_weights(self, weights: Arrays) -> None:
        self.weights = weights
        self.team.map(lambda group: group.store(prefixed("weights", weights)))

    def step_off(self, push: Array) -> None:
        """They can part only as far as their states tell them apart.

        The change is fitted where the pushes lead. At the saddle, it would amplify a faint parting.
        """
        noise, profile = self.grid.monitor(self.seed), Profile(self.policy, self.weights)
        states = roll_out(
            self.grid,
            noise,
            lambda step, x: clip(self.grid, profile.react(step, x) + push[:, step]),
        ).states
        pushes = np.broadcast_to(push.swapaxes(0, 1), (len(noise), *self.grid.play_shape))
        change = self.policy.imitate(Trajectories(states, pushes, np.empty(0)), ridge=1e-3)
        self._restart(self.weights | {name: self.weights[name] + v for name, v in change.items()})

    def _keep_costate(self, costate: Arrays, players: Array) -> None:
        self._heads = costate

    @property
    def costates(self) -> Arrays:
        return repeated(self._heads, self.grid.players)

    def control_variate(self) -> Costates:
        return CrowdCostates(self.examiner)

    def state(self) -> Arrays:
        """Only the delegates' scales are kept."""
        state = super().state()
        return state | prefixed("scales", select(section("scales", state), self.grid.examined))

    def restore(self, weights: Arrays, state: Arrays, belief: Belief) -> Belief:
        rows = np.searchsorted(self.grid.examined, self.grid.delegates)
        scales = prefixed("scales", select(section("scales", state), rows))
        return super().restore(weights, state | scales, belief)
