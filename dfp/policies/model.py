"""One player's functional Keras model, wired as in the paper's architecture figure."""

from typing import Any

import keras
from keras import ops

from dfp.arrays import Tensor
from dfp.layers import Rcost, Tcost
from dfp.policies.policy import Policy
from dfp.policies.simulation import Reaction, user_play
from dfp.problem.grid import Grid


class Opponents(keras.layers.Layer):
    """The frozen feedback policies at one step. They react to the state, not to ``belief``."""

    def __init__(self, grid: Grid, react: Reaction, step: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid, self.react, self.step = grid, react, step

    def call(self, state: Tensor, belief: Tensor = None) -> Tensor:
        flat = ops.reshape(state, (-1, self.grid.state_size))
        return user_play(self.grid, self.react(self.step, flat))

    def compute_output_spec(self, state: Tensor, belief: Tensor = None) -> Tensor:
        return keras.KerasTensor((state.shape[0], *self.grid.game.control_shape))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "grid": self.grid, "react": self.react, "step": self.step}


def player_model(
    policy: Policy,
    player: int,
    subnets: list[keras.Sequential],
    react: Reaction | None = None,
    nudged: bool = False,
) -> keras.Model:
    """The model from ``x0``, ``noise`` and ``belief`` to a player's ``cost`` and ``controls``.

    In closed loop the others play ``react``, and ``belief`` is optional and unread.
    A ``nudged`` model serves training. It adds an input ``nudge`` to the controls, so that the
    cost can be differentiated with respect to them, and an output ``raw``: the controls before
    clipping, as a function of the weights alone.
    """
    grid, game = policy.grid, policy.grid.game
    inputs = {
        "x0": keras.Input(game.x0.shape, name="x0"),
        "noise": keras.Input((grid.steps, *game.noise_shape), name="noise"),
        "belief": keras.Input(
            (grid.steps, *game.control_shape), name="belief", optional=react is not None
        ),
    }
    if nudged:
        inputs["nudge"] = keras.Input((grid.steps, grid.control_dim), name="nudge")
    size = game.control_dims[player]
    low, high = (side[player, :size] for side in grid.limits)
    state, read = inputs["x0"], policy.wire(subnets, inputs["x0"], inputs["noise"])
    costs, controls, raws = [], [], []
    for step in range(grid.steps):
        noise = inputs["noise"][:, step]
        raw, detached = read(step, state)
        control = raw[:, :size] if size < grid.control_dim else raw
        control = ops.minimum(ops.maximum(control, low), high) if grid.kinked else control
        controls.append(control)
        if nudged:
            raws.append(detached())
            control = control + inputs["nudge"][:, step, :size]
        if react is None:
            play = inputs["belief"][:, step]
        else:
            play = Opponents(grid, react, step, name=f"opponents_{step}")(state, inputs["belief"])
        euler = Rcost(game, grid.dt, player, name=f"rcost_{step}")
        state, cost = euler(state, play, noise, control, time=step * grid.dt)
        costs.append(cost)
    costs.append(Tcost(game, player, name="tcost")(state))
    outputs = {"cost": keras.layers.Add(name="cost")(costs), "controls": ops.stack(controls, 1)}
    if nudged:
        outputs["raw"] = ops.stack(raws, 1)
    return keras.Model(inputs, outputs, name=f"player_{player}")
