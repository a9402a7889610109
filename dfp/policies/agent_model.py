"""The functional model of one agent of a mean-field game, who plays beside stored particles."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from dfp.arrays import Array, Tensor
from dfp.core.cost_layers import Rcost, Tcost, handed_back
from dfp.core.inputs import SingleLayer, single_input
from dfp.core.rollout import within_moving_bounds
from dfp.policies.among import AmongObservation, AmongParticles
from dfp.policies.policy import Policy
from dfp.problem.game import Game
from dfp.problem.mean_field import MeanFieldGame
from dfp.problem.population import of_players


@keras.saving.register_keras_serializable("dfp")
class WithParticles(SingleLayer):
    """Appends the rows of so many ``particles``, which it holds, along the last axis but one."""

    saved = ("particles",)

    def __init__(self, particles: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.particles = particles

    def build(self, shape: Sequence[int]) -> None:
        size = (*shape[1:-2], self.particles, shape[-1])
        self.rows = self.add_weight(size, "zeros", trainable=False, name="rows")

    def call(self, values: Tensor) -> Tensor:
        return ops.concatenate([values, ops.zeros_like(values[..., :1, :]) + self.rows], axis=-2)

    def compute_output_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (*shape[:-2], shape[-2] + self.particles, shape[-1])


@keras.saving.register_keras_serializable("dfp")
class PopulationStep(SingleLayer):
    """`Rcost` or `Tcost`, for an agent and then the ``particles``. It serves all steps.

    With a ``time`` it gives the next state, her cost and her control. Without one, her last cost.
    """

    saved = ("game", "particles", "dt")

    def __init__(self, game: MeanFieldGame, particles: int, dt: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.game = game
        self.particles = particles
        self.dt = dt
        self._everyone = _beside_particles(game, particles)
        self._rcost = Rcost(self._everyone, dt, name="rcost")
        self._tcost = Tcost(self._everyone, name="tcost")
        self.built = True

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "PopulationStep":
        if not isinstance(config["game"], MeanFieldGame):
            config = config | {"game": handed_back(config["game"]["config"])}
        return cls(**config)

    def call(
        self, state: Tensor, rows: Tensor = None, noise: Tensor = None, time: float | None = None
    ) -> Any:
        if time is None:
            return self._tcost(state)[:, 0]
        game = self._everyone
        play = ops.reshape(rows, (-1, *game.control_shape))
        if game.bounds:
            low, high = (side.astype(np.float32) for side in game.bounds)
            play = ops.minimum(ops.maximum(play, low), high)
        if game.moving_bounds:
            play = within_moving_bounds(game, time, state, play)
        following, costs = self._rcost(state, play, noise, time=time)
        return following, costs[:, 0], play[:, 0]

    def compute_output_spec(self, state: Tensor, *_: Any, time: Any = None, **__: Any) -> Any:
        cost = keras.KerasTensor(state.shape[:1])
        control = keras.KerasTensor((state.shape[0], self.game.control_dim))
        return cost if time is None else (keras.KerasTensor(state.shape), cost, control)


def _beside_particles(game: MeanFieldGame, particles: int) -> Game:
    def valued(name: str, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return game.value(name, t, x, a, of_players(x[:, 1:], a if a is None else a[:, 1:]))

    return game.of_players(1 + particles, valued)


def agent_model(game: MeanFieldGame, policy: Policy, starts: Array, own: Array) -> keras.Model:
    """The particles have those ``starts`` ``[n, d]``, and their ``own`` noise ``[steps, n, m]``."""
    grid = policy.grid
    inputs = {
        "x0": single_input(grid.game.x0.shape, name="x0"),
        "noise": single_input((grid.steps, *grid.game.noise_shape), name="noise"),
    }
    joined = []
    for (name, given), rows in zip(inputs.items(), (starts, own), strict=True):
        layer = WithParticles(len(starts), name=f"particles_{name}")
        joined.append(layer(given))
        layer.set_weights([rows])
    state, noise = joined
    hers, weights = policy.architecture.of_player(policy.arrays, 0)
    subnets = hers.trained_subnets(weights)
    step_layer = PopulationStep(game, len(starts), grid.dt, name="step")
    costs = []
    controls = []
    for step in range(grid.steps):
        if isinstance(hers, AmongParticles):
            observation = AmongObservation(game.state_dim, step, grid.steps, name=f"seen_{step}")
            rows = subnets[0](observation(state))
            observation.set_weights([weights[name] for name in hers.inputs.scale_shapes])
        else:
            rows = subnets[step](ops.reshape(state, (-1, game.state_dim)))
        state, cost, control = step_layer(state, rows, noise[:, step], time=float(grid.clock[step]))
        costs.append(cost)
        controls.append(control)
    outputs = {"cost": sum(costs, step_layer(state)), "controls": ops.stack(controls, axis=1)}
    return keras.Model(inputs, outputs, name="agent")
