"""Newton's method without constraints: its stages, its search for other valleys, its limit."""

from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, prefixed
from dfp.core.constraints import Constraints
from dfp.core.cpu import on_cpu
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.policies.fixed_path import FixedPath
from dfp.policies.policy import Policy
from dfp.problem.base import describe_player
from dfp.problem.grid import Stream, generator
from dfp.solvers.newton.iteration import NewtonState, ProximalNewton
from dfp.solvers.newton.one_path import OnePath
from dfp.solvers.newton.paths import NominalPath
from dfp.solvers.newton.start import first_path
from dfp.solvers.proximal import Proximal, refuse_overflow
from dfp.stored import NEWTON, packed, unpacked
from dfp.task import Task
from dfp.tolerances import HOPS
from dfp.verify.assessment import Assessment


class FreeNewton(OnePath[NewtonState]):
    """With ``constraints``, it solves the game in which they are priced."""

    def __init__(
        self, task: Task, cluster: Cluster, constraints: Constraints | None = None
    ) -> None:
        super().__init__(task, cluster)
        self.rng = partial(generator, task.seed, Stream.NEWTON)
        self._bounds = task.model.bounds
        self._rollouts, self._first = first_path(
            constraints.priced if constraints else task.model,
            task,
            task.training.jit,
            excused=constraints.broken if constraints else None,
        )
        self._newton = ProximalNewton(self._rollouts, self._bounds)

    @property
    def model(self) -> Model:
        return self._rollouts.model

    def start(self, earlier: Policy | None = None, stage: int = 0) -> NewtonState:
        path = self._first
        warm = self.task.warm
        states = path.states
        gains = 0 * path.gains
        if earlier is None and warm:
            earlier = warm.policy
            states = warm.path.get("states", states)
            gains = warm.path.get("gains", gains)
        if earlier is not None:
            noise = np.zeros((1, self.model.steps, self.model.grid.step_noises), np.float32)
            controls = earlier.controls(noise)[:, 0]
            taken = self._rollouts.track(controls, states, gains, self._bounds)
            sane = (
                np.abs(taken.states).max() <= Paths.runaway * np.abs(path.states).max() or not warm
            )
            path = (
                taken
                if np.isfinite(taken.costs).all() and (sane or not path.states.any())
                else path
            )
        return NewtonState.at(self.model, path)

    def way_from(self, policy: Policy) -> float:
        """The relative length of Newton's step from another method's ``policy``."""
        with on_cpu():
            return self._newton.measure(self.start(policy)).residual

    def step(self, state: NewtonState, stage: int) -> NewtonState:
        if state.settled:
            return state
        return self.on_chief(partial(self._step, state, stage), NewtonState)

    def within(self, bounds: Array) -> ProximalNewton:
        """The iteration within other ``bounds``. Nothing is remembered, as prices may change."""
        self._newton = ProximalNewton(self._rollouts, self._bounds)
        return ProximalNewton(self._rollouts, bounds)

    def _step(self, state: NewtonState, stage: int) -> NewtonState:
        rng = self.rng(stage)
        state = self._newton.advance(state, rng)
        refuse_overflow(self.model, stage, state.costs, state.path.controls)
        return self.searched(state, rng)

    def searched(self, state: NewtonState, rng: np.random.Generator) -> NewtonState:
        """With its limit if it has settled. If a player finds a better valley, she moves there."""
        if state.settled:
            state = replace(state, limit=self._newton.limit(state))
        # Play can linger for long by a shallow saddle, so a better valley is sought there too.
        lingering = (
            state.concave.any() and state.residual < ProximalNewton.off_saddle and state.hops < HOPS
        )
        if not (np.isfinite(state.limit) or lingering):
            return state
        gains, controls = self._newton.restarts(state.path, rng)
        if not gains.any():
            return state
        if state.hops == HOPS:
            return replace(state, gains=gains, limit=np.inf)
        # If all moved at once, none would find her valley as she saw it.
        mover = np.argmax(gains / np.abs(state.costs))
        path = self._alone(state.path, controls, int(mover))
        return self._newton.measure(
            replace(state, path=path, weight=Proximal.first, hops=state.hops + 1)
        )

    def _alone(self, path: NominalPath, controls: Array, player: int) -> NominalPath:
        """The path on which only ``player`` takes up her part of ``controls``."""
        plan = np.where(self.model.owner == player, controls, path.controls)
        return self._rollouts.track(plan, path.states, 0 * path.gains, self._bounds)

    def assess(self, state: NewtonState, stage: int) -> Assessment:
        if not state.settled:
            state = self.on_chief(
                lambda: replace(state, limit=self._newton.limit(state)), NewtonState
            )
        trouble = self._trouble(state)
        return Assessment(state.residuals, np.inf if trouble else state.limit, trouble)

    def _trouble(self, state: NewtonState) -> str:
        model = self.model
        z = np.hstack([state.path.states[:-1], state.path.controls])
        if model.split(model.step.value(model.times, z))[2].any():
            return "Noise acts on this path, though nowhere near x0. Use method='backward'."
        if state.gains.any():
            player = int(np.argmax(state.gains / np.abs(state.costs)))
            return (
                f"A better valley exists: {describe_player(model.game, player)} can gain "
                f"{state.gains[player]:.3g} there. Play changed valleys {state.hops} times "
                "without coming to rest, so the game may have no pure equilibrium."
            )
        if state.blocked and not np.isfinite(state.limit):
            return (
                "Play presses on the edge of the game's domain, and a best response may lie beyond "
                "it. Add a cost that keeps play inside."
            )
        if state.concave.any():
            who = describe_player(model.game, int(state.concave.argmax()))
            return f"The cost of {who} still curves down in her controls."
        if state.settled and not np.isfinite(state.limit):
            return (
                "Newton's steps do not close in, as at a kink of a cost or where no equilibrium is "
                "near. Smooth any abs or maximum, or try another Play(initial=...)."
            )
        return ""

    def deviation(self, state: NewtonState, stages: int) -> tuple[Array, Array]:
        with tf.device("/CPU:0"), np.errstate(all="ignore"):
            path = state.path
            rng = self.rng(0)
            gains, controls = self._newton.restarts(path, rng)
            found = np.full(len(gains), state.settled and np.isfinite(state.limit)) & (gains == 0)
            for player in np.flatnonzero(~found).tolist():
                bounds = np.where(self.model.owner == player, self._bounds, path.controls)
                newton = ProximalNewton(self._rollouts, bounds)
                start = self._alone(path, controls, player) if gains[player] else path
                hers = NewtonState.at(self.model, start)
                for stage in range(stages):
                    hers = newton.advance(hers, rng)
                    gains[player] = max(gains[player], path.costs[player] - hers.costs[player])
                    try:
                        refuse_overflow(self.model, stage, hers.costs, hers.path.controls)
                    except DivergenceError:
                        break
                    if hers.settled:
                        found[player] = np.isfinite(newton.limit(hers))
                        break
            return gains, found

    def pack(self, state: NewtonState) -> tuple[Arrays, Arrays]:
        rest = packed(state, NEWTON)
        return {name: rest.pop(f"path/{name}") for name in FixedPath.ARRAYS}, rest

    def unpack(self, weights: Arrays, rest: Arrays) -> NewtonState:
        return unpacked(NewtonState, rest | prefixed("path", weights), NEWTON)
