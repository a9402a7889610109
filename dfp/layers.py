"""The Keras layers of the paper's architecture.

`Rcost` and `Tcost` are the only place where the Euler step and the costs are written. Both
engines, and every simulation, go through them.
"""

import math
from typing import Any

import keras
from keras import ops

from dfp import checks, games
from dfp.arrays import Tensor
from dfp.problem.game import Game

__all__ = ["ConcatenateState", "Rcost", "Tcost"]


class _CostLayer(keras.layers.Layer):
    """A layer that returns one player's cost, or everyone's."""

    def __init__(self, game: Game, player: int | None = None, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})
        checks.instance("game", game, Game)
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
        if not isinstance(config["game"], Game):
            config = config | {"game": games.rebuild(config["game"])}
        return cls(**config)

    def _own(self, costs: Tensor) -> Tensor:
        costs = ops.reshape(ops.cast(costs, "float32"), (-1, self.game.players))
        return costs if self.player is None else costs[:, self.player]

    def _cost_spec(self, state: Tensor) -> Tensor:
        return keras.KerasTensor(state.shape[: 2 if self.player is None else 1])


@keras.saving.register_keras_serializable("dfp")
class Rcost(_CostLayer):
    """One Euler step: the next state, and the running cost over the step.

    ``layer(state, play, noise, control=None, time=0.0)`` returns::

        state + drift * dt + diffusion @ noise[:, 1:] + common_diffusion @ noise[:, 0]
        running_cost * dt

    ``state`` is ``[P, N, d]``, ``play`` is ``[P, N, k]`` and ``noise`` is ``[P, N + 1, m]``.
    With a ``player``, her ``control`` ``[P, k]`` replaces her column of ``play``, and the cost
    is hers, ``[P]``. Without one the cost is everyone's, ``[P, N]``.
    """

    def __init__(self, game: Game, dt: float, player: int | None = None, **kwargs: Any) -> None:
        super().__init__(game, player, **kwargs)
        self.dt = checks.positive("dt", dt)

    def call(
        self, state: Tensor, play: Tensor, noise: Tensor, control: Tensor = None, time: Any = 0.0
    ) -> tuple[Tensor, Tensor]:
        game = self.game
        if control is not None:
            if self.player is None:
                raise ValueError("`control` needs an Rcost with a `player`. Received: player=None")
            own = ops.equal(ops.arange(game.players), self.player)[:, None]
            play = ops.where(own, control[:, None], play)
        point = (ops.convert_to_tensor(time, "float32"), state, play)
        move = ops.cast(game.drift(*point), "float32") * self.dt
        for weight, dw in ((game.diffusion, noise[:, 1:]), (game.common_diffusion, noise[:, :1])):
            if callable(weight):
                value = ops.cast(weight(*point), "float32")
                full = len(value.shape) == 4
                move += ops.sum(value * dw[:, :, None], axis=-1) if full else value * dw
            elif weight:
                move += weight * dw
        return state + move, self._own(game.running_cost(*point)) * self.dt

    def compute_output_spec(self, state: Tensor, *args: Any, **kwargs: Any) -> Any:
        return keras.KerasTensor(state.shape), self._cost_spec(state)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "dt": self.dt}


@keras.saving.register_keras_serializable("dfp")
class Tcost(_CostLayer):
    """The terminal cost of a state ``[P, N, d]``: a ``player``'s ``[P]``, or all ``[P, N]``."""

    def call(self, state: Tensor) -> Tensor:
        return self._own(self.game.terminal_cost(state))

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
