"""The networks from which training starts: lines that imitate some play, in units that suit it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, rms
from dfp.core.diagnosis import diagnose
from dfp.core.domain import Domain
from dfp.core.double_rollout import roll_out
from dfp.core.paths import Paths
from dfp.core.rollout import Act, on_arrays
from dfp.policies.deep_network import in_units
from dfp.policies.policy import Policy
from dfp.problem.grid import Stream, generator
from dfp.problem.guesses import constant_guesses
from dfp.solvers.deep.scales import Scaling
from dfp.solvers.deep.state import Annealing, DeepState
from dfp.solvers.deep.trainer import DeepTrainer, trained


@dataclass(frozen=True)
class DeepStart:
    """Play is measured on the paths of that ``noise``."""

    trainer: DeepTrainer
    scaling: Scaling
    noise: Array

    # Secant steps on the way to a best response. Each may change it by the second factor.
    secants = 8
    leap = 30.0
    # Directions with less than this share of the inputs' variance get no gain in the first lines.
    ridge = 1e-3

    def first(self, earlier: Policy | None) -> DeepState:
        """Like the first guess whose play keeps inside the domain, or the one that does so best.

        It should not start on an edge, where a square root of a control has no finite slope.
        """
        model = self.trainer.task.model
        guesses = []
        for act in self._guesses(earlier):
            played = self._played(act)
            merit = played.moderate.mean(), model.admissible(played.controls[0, :1])[0]
            guesses.append((merit, act))
            if merit == (1, True):
                break
        return self.playing(max(guesses, key=lambda each: each[0])[1], restarts=0)

    def _played(self, act: Act) -> Paths:
        model = self.trainer.task.model
        domain = Domain.of(model, act(0, model.grid.starts(self.noise).astype(float))[0])
        return roll_out(model, domain, act, self.noise)

    def playing(self, act: Act, restarts: int) -> DeepState:
        """Networks that begin as ``act`` does, in units as large as the way that they must go."""
        played = self._played(act)
        if not played.inside.any():
            controls = played.controls.astype(np.float32)
            grid = self.trainer.task.grid
            raise diagnose(grid, "In stage 1", 0, self.noise, lambda step, _: controls[step])
        played = played.on(played.moderate)
        sizes = self.scaling.control_sizes(played)
        schedule = Annealing(restarts=restarts)
        rough = self._imitation(played, played, np.where(sizes > 0, sizes, 1), schedule)
        distances, curvature = self._secants(rough, played)
        state = self.like(act, played, np.maximum(sizes, distances), schedule)
        return replace(state, scales=state.scales | {"curvature": curvature})

    def _guesses(self, earlier: Policy | None) -> Iterator[Act]:
        task = self.trainer.task
        if earlier:
            yield earlier.acting_on(self.noise)
        if feedback := task.information.initial_feedback:
            yield on_arrays(task.grid, feedback)
        else:
            believed = task.information.initial_play(self.noise)
            yield lambda step, _: believed[step]
        for guess in constant_guesses(task.grid.game):
            yield lambda step, x, guess=guess: np.tile(guess, (len(x), 1))  # type: ignore[misc]

    def like(self, act: Act, played: Paths, units: Array, schedule: Annealing) -> DeepState:
        """New networks in those ``units``, for the play that ``act`` gave."""
        explored = self.scaling.explored(act, units, self.noise)
        state = self._imitation(played, explored, units, schedule)
        return self.scaling.priced(state, self.trainer.probe(state, self.trainer.exploring), played)

    def _imitation(
        self, played: Paths, explored: Paths, units: Array, schedule: Annealing
    ) -> DeepState:
        task = self.trainer.task
        grid = task.grid
        networks = self.scaling.actors
        rng = generator(task.seed, Stream.WEIGHTS, schedule.restarts)
        actors = networks.initial(self.trainer.widths, grid.control_dim, rng)
        actors |= self.scaling.of_states(explored)
        seen = networks.inputs(
            actors, tf.constant(np.concatenate(played.states[:-1]), tf.float32)
        ).numpy()
        seen = seen.reshape(grid.players, grid.steps, -1, seen.shape[2])
        controls = grid.by_owner(played.controls).transpose(2, 0, 1, 3)
        for row, members in enumerate(networks.inputs.members > 0):
            means = [each[members].mean((0, 2), np.float64) for each in (seen, controls)]
            inputs, outputs = (
                (each[members] - mean[:, None]).reshape(-1, each.shape[3])
                for each, mean in zip((seen, controls), means, strict=True)
            )
            gram = inputs.T @ inputs / len(inputs) + self.ridge * np.eye(inputs.shape[1])
            actors["line"][row] = np.linalg.solve(gram, inputs.T @ outputs / len(inputs))
            actors["level"][row, :, :-1] = means[1] - means[0] @ actors["line"][row]
        outputs = self.scaling.curvature.adjoint.critic.outputs
        critics = networks.initial(self.trainer.widths, outputs, rng)
        if task.model.controlled:
            critics["sign"] = 0 * critics["unit"]
        return self.holding(in_units(actors, units), critics, played, schedule)

    def holding(
        self, actors: Arrays, critics: Arrays, played: Paths, schedule: Annealing
    ) -> DeepState:
        """The state with these networks, whose scales are yet to be measured."""
        scales = {
            "curvature": np.ones_like(actors["level"][..., :-1]),
            "relevance": np.ones_like(critics["unit"]),
        }
        moments = self.trainer.optimizer.initial(trained(actors, critics))
        return DeepState(actors, critics, scales, moments, schedule, *played.cost_moments())

    def _secants(self, state: DeepState, played: Paths) -> tuple[Array, Array]:
        """How far each control is from where its slopes vanish, and the curvature on the way.

        All controls are shifted downhill by a guess of that distance, which the change in the
        slopes then corrects.
        """
        grid = self.trainer.task.grid
        firsts = self.scaling.actors.inputs.members.argmax(1)
        low, high = (side[firsts] for side in grid.limits)
        now = grid.by_owner(played.controls).mean((0, 1))[firsts]
        slopes = self.trainer.probe(state)["slopes"]
        upward = np.where(now <= low, True, (np.nansum(slopes, 1) <= 0) & (now < high))
        room = np.where(upward, high - now, now - low) / 2
        room = np.where(room > 0, room, 1)  # for a control that cannot move
        distances = np.minimum(state.actors["unit"], room)
        for _ in range(self.secants):
            level = state.actors["level"].copy()
            level[..., :-1] += (np.where(upward, 1, -1) * distances / state.actors["unit"])[:, None]
            moved = self.trainer.probe(replace(state, actors=state.actors | {"level": level}))[
                "slopes"
            ]
            lost = np.isnan(moved).mean(1) > np.isnan(slopes).mean(1) + 0.25
            sizes, changes = (rms(np.nan_to_num(each), 1) for each in (slopes, moved - slopes))
            curvature = changes / distances
            factors = np.nan_to_num(sizes / changes, nan=1, posinf=self.leap)
            # Half a step in logarithms, since a curvature may grow or fall fast along the way.
            factors = np.where(lost, 0.1, np.sqrt(np.where(sizes > 0, factors, 1)))
            distances = np.minimum(distances * np.clip(factors, 1 / self.leap, self.leap), room)
        curvature = np.where(curvature > 0, curvature, np.where(sizes > 0, sizes / distances, 1))
        discounts = self.scaling.curvature.adjoint.critic.discounts
        by_step = curvature[:, None] * (discounts / rms(discounts))[:, None]
        return distances, by_step.astype(np.float32)
