"""One player's functional Keras model, wired as in the paper's architecture figure."""

from collections.abc import Callable
from typing import Any

import keras
from keras import ops

from dfp.arrays import Tensor
from dfp.grid import Grid
from dfp.layers import ConcatenateState, Rcost, Tcost
from dfp.plan import Plan

Reaction = Callable[[Tensor, Tensor], Tensor]
"""Everyone's feedback controls ``[P, N, k]``, given the step and the states ``[P, N, d]``."""


class Opponents(keras.layers.Layer):
    """The frozen feedback policies at one step. They react to the state, not to ``belief``."""

    def __init__(self, grid: Grid, react: Reaction, step: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.grid, self.react, self.step = grid, react, step

    def call(self, state: Tensor, belief: Tensor = None) -> Tensor:
        return self.react(self.step, state)

    def compute_output_spec(self, state: Tensor, belief: Tensor = None) -> Tensor:
        return keras.KerasTensor((state.shape[0], *self.grid.play_shape[1:]))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "grid": self.grid, "react": self.react, "step": self.step}


def player_model(
    plan: Plan,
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
    grid, game = plan.grid, plan.game
    inputs = {
        "x0": keras.Input(game.x0.shape, name="x0"),
        "noise": keras.Input(grid.noise_shape, name="noise"),
        "belief": keras.Input(grid.play_shape, name="belief", optional=plan.closed),
    }
    if nudged:
        inputs["nudge"] = keras.Input((grid.steps, game.control_dim), name="nudge")
    low, high = (side[player] for side in grid.limits)
    state = seen = inputs["x0"]
    noises = [inputs["noise"][:, step] for step in range(grid.steps)]
    known = ops.cumsum(inputs["noise"], axis=1) if plan.paper else None
    sequence = subnets[0](inputs["noise"]) if plan.recurrent else None
    costs, controls, raws = [], [], []
    for step, noise in enumerate(noises):
        if sequence is not None:
            raw = sequence[:, step]
        else:
            parts = [state]
            if step and not plan.closed:
                parts = [seen, noises[step - 1] if known is None else known[:, step - 1]]
            seen = ConcatenateState(name=f"seen_{step}")(parts)
            raw = subnets[step](seen)
        raws.append(subnets[step](ops.stop_gradient(seen)) if nudged and plan.closed else raw)
        control = raw if game.bounds is None else ops.minimum(ops.maximum(raw, low), high)
        controls.append(control)
        if nudged:
            control = control + inputs["nudge"][:, step]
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
