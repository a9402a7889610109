"""The Keras layers of the paper's architecture.

`Rcost` and `Tcost` are the only place where the Euler step and the costs are written. Both
engines, and every simulation, go through them.
"""

import math
from typing import Any

import keras
import numpy as np
from keras import ops

from dfp import checks, games
from dfp.arrays import Tensor
from dfp.problem.base import BaseGame, check_game
from dfp.problem.promotion import call

__all__ = ["ConcatenateState", "Rcost", "Tcost"]


class _CostLayer(keras.layers.Layer):
    """A layer that returns one player's cost, or everyone's."""

    def __init__(self, game: BaseGame, player: int | None = None, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})
        check_game(game)
        if player is not None and checks.integer("player", player, 0) >= game.players:
            raise ValueError(checks.complaint("player", f"below {game.players}", player))
        self.game = game
        self.player = player
        self.built = True

    def get_config(self) -> dict[str, Any]:
        """A built-in game becomes its name and parameters; any other stays an object."""
        game = games.recipe(self.game) or self.game
        return {**super().get_config(), "game": game, "player": self.player}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "_CostLayer":
        if not isinstance(config["game"], BaseGame):
            config = config | {"game": games.rebuild(config["game"])}
        return cls(**config)

    def _own(self, function: Any, state: Tensor, *point: Tensor) -> Tensor:
        if function is None:
            costs = ops.zeros((ops.shape(state)[0], self.game.players), "float32")
        else:
            costs = ops.reshape(call(function, *point), (-1, self.game.players))
        return costs if self.player is None else costs[:, self.player]

    def _cost_spec(self, state: Tensor) -> Tensor:
        return keras.KerasTensor((state.shape[0], self.game.players)[: 1 + (self.player is None)])


@keras.saving.register_keras_serializable("dfp")
class Rcost(_CostLayer):
    """One Euler step: the next state, and the running cost over the step.

    ``layer(state, play, noise, control=None, time=0.0)`` returns::

        state + drift * dt + diffusion @ noise[:, 1:] + common_diffusion @ noise[:, 0]
        exp(-discount * time) * running_cost * dt

    ``state`` is ``[P, N, d]``, ``play`` is ``[P, N, k]`` and ``noise`` is ``[P, N + 1, m]``.
    With a ``player``, her ``control`` ``[P, k]`` replaces her column of ``play``, and the cost
    is hers, ``[P]``. Without one the cost is everyone's, ``[P, N]``.
    For a `JointGame` the three arrays are ``[P, D]``, ``[P, K]`` and ``[P, M]``.
    """

    def __init__(self, game: BaseGame, dt: float, player: int | None = None, **kwargs: Any) -> None:
        super().__init__(game, player, **kwargs)
        self.dt = checks.positive("dt", dt)

    def call(
        self, state: Tensor, play: Tensor, noise: Tensor, control: Tensor = None, time: Any = 0.0
    ) -> tuple[Tensor, Tensor]:
        game = self.game
        if control is not None:
            if self.player is None:
                raise ValueError("`control` needs an Rcost with a `player`. Received: player=None")
            flat = ops.reshape(play, (-1, math.prod(game.control_shape)))
            own = game.own_controls(self.player)
            parts = [flat[:, : own.start], control, flat[:, own.stop :]]
            play = ops.reshape(ops.concatenate(parts, axis=1), (-1, *game.control_shape))
        point = (ops.convert_to_tensor(time, "float32"), state, play)
        move = call(game.drift, *point) * self.dt
        for _, weight, dw in game.volatilities(noise):
            if callable(weight):
                value = call(weight, *point)
                full = len(value.shape) > len(state.shape)
                move += ops.sum(value * dw[..., None, :], axis=-1) if full else value * dw
            elif np.ndim(weight):
                move += ops.matmul(dw, weight.T.astype(np.float32))
            elif weight:
                move += weight * dw
        cost = self._own(game.running_cost, state, *point) * self.dt
        return state + move, cost * ops.exp(-game.discount * point[0]) if game.discount else cost

    def compute_output_spec(self, state: Tensor, *args: Any, **kwargs: Any) -> Any:
        return keras.KerasTensor(state.shape), self._cost_spec(state)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "dt": self.dt}


@keras.saving.register_keras_serializable("dfp")
class Tcost(_CostLayer):
    """The discounted terminal cost of a state: a ``player``'s ``[P]``, or all ``[P, N]``."""

    def call(self, state: Tensor) -> Tensor:
        cost = self._own(self.game.terminal_cost, state, state)
        return cost * self.game.weight(self.game.horizon) if self.game.discount else cost

    def compute_output_spec(self, state: Tensor) -> Tensor:
        return self._cost_spec(state)


@keras.saving.register_keras_serializable("dfp")
class ConcatenateState(keras.layers.Layer):
    """What a player has seen: ``layer([seen, noise])`` flattens each input and joins them."""

    def call(self, inputs: list[Tensor]) -> Tensor:
        return ops.concatenate(
            [ops.reshape(x, (-1, math.prod(x.shape[1:]))) for x in inputs], axis=1
        )

    def compute_output_shape(self, shapes: list[tuple[int, ...]]) -> tuple[int | None, int]:
        return shapes[0][0], sum(math.prod(shape[1:]) for shape in shapes)
