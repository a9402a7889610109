"""The layers that hold a game.

Both engines, and every simulation, go through `Rcost` and `Tcost`. Newton's method and the sweep
use `Model`, which has the same equations in double precision.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import ops

from dfp import checks, games
from dfp.arrays import Tensor
from dfp.core.inputs import SingleLayer
from dfp.problem.base import BaseGame, check_game
from dfp.problem.functions import functions
from dfp.problem.mean_field import MeanFieldGame
from dfp.problem.promotion import call


class GameLayer(SingleLayer):
    """A layer that is saved with a built-in game's recipe, or else with a game's outline."""

    def __init__(self, game: BaseGame, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_game(game)
        self.game = game

    def get_config(self) -> dict[str, Any]:
        """A built-in game becomes its name and parameters; any other stays an object."""
        return {**super().get_config(), "game": games.recipe(self.game) or self.game}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "GameLayer":
        game = config["game"]
        if not isinstance(game, BaseGame):
            game = games.rebuild(game) if "parameters" in game else handed_back(game["config"])
        return cls(**config | {"game": game})


def handed_back(outline: dict[str, Any]) -> Any:
    """The game that the user gave to Keras's loader."""
    game = keras.saving.get_registered_object("game")
    if not isinstance(game, BaseGame | MeanFieldGame):
        raise ValueError(
            "This model is of your own game, whose code is not stored. Pass it in: "
            "keras.models.load_model(path, custom_objects={'game': game})."
        )
    if game.get_config() != outline:
        raise ValueError(checks.complaint("game", f"the saved one, {outline['outline']}", game))
    return game


class _InMode(SingleLayer):
    """Calls a function. Keras passes the mode ``training`` on to any layer inside that."""

    def call(self, point: list[Tensor], function: Any = None, training: Any = None) -> Tensor:
        return function(*point)


def _value(function: Callable[..., Tensor], training: Any, *point: Tensor) -> Tensor:
    """A function's value, with any Keras layer inside it in inference mode."""
    if not training:
        return function(*point)
    value = _InMode()(list(point), function=function, training=False)
    # Keras keeps the last mode for all later layers, so the model's own is set again.
    return _InMode()([value], function=lambda value: value, training=training)


class _CostLayer(GameLayer):
    """A layer that returns one player's cost, or everyone's."""

    saved: tuple[str, ...] = ("player",)

    def __init__(self, game: BaseGame, player: int | None = None, **kwargs: Any) -> None:
        super().__init__(game, **kwargs)
        if player is not None and checks.integer("player", player, 0) >= game.players:
            raise ValueError(checks.complaint("player", f"below {game.players}", player))
        self.player = player
        self.built = True

    def _own(self, name: str, training: Any, *point: Tensor) -> Tensor:
        if getattr(self.game, name) is None:
            costs = ops.zeros((ops.shape(point[-1])[0], self.game.players), "float32")
        else:
            costs = _value(functions(self.game)[name], training, *point)
            costs = ops.reshape(costs, (-1, self.game.players))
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
    For a `JointGame` the three arrays are ``[P, D]``, ``[P, K]`` and ``[P, M]``. So they are for
    a `DiscreteGame`, whose ``dt`` is 1, and whose next state is its transition.
    """

    saved = ("player", "dt")

    def __init__(self, game: BaseGame, dt: float, player: int | None = None, **kwargs: Any) -> None:
        super().__init__(game, player, **kwargs)
        self.dt = checks.positive("dt", dt)
        if game.transition and self.dt != 1:
            raise ValueError(checks.complaint("dt", "1 for a DiscreteGame", dt))

    def call(
        self,
        state: Tensor,
        play: Tensor,
        noise: Tensor,
        control: Tensor = None,
        time: Any = 0.0,
        training: Any = None,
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
        if game.transition:
            following = _value(partial(call, game.transition), training, *point, noise)
        else:
            following = state + self._move(point, noise, training)
        cost = self._own("running_cost", training, *point) * self.dt
        return following, cost * ops.exp(-game.discount * point[0]) if game.discount else cost

    def _move(self, point: tuple[Tensor, ...], noise: Tensor, training: Any) -> Tensor:
        drift = _value(functions(self.game)["drift"], training, *point)
        return self.shaken(point, [noise], [drift * self.dt], training)[0]

    def shaken(
        self,
        point: tuple[Tensor, ...],
        noises: list[Tensor],
        bases: list[Tensor],
        training: Any = None,
    ) -> list[Tensor]:
        """Each of ``bases`` plus the move by one of ``noises``, at the ``point`` (t, x, a)."""
        given = functions(self.game)
        values = {
            name: _value(given[name], training, *point)
            for name, weight, _ in self.game.volatilities()
            if callable(weight)
        }
        moves = []
        for noise, move in zip(noises, bases, strict=True):
            for name, weight, dw in self.game.volatilities(noise):
                if callable(weight):
                    value = values[name]
                    full = len(value.shape) > len(point[1].shape)
                    move += ops.sum(value * dw[..., None, :], axis=-1) if full else value * dw
                elif np.ndim(weight):
                    move += ops.matmul(dw, weight.T.astype(np.float32))
                elif weight:
                    move += weight * dw
            moves.append(move)
        return moves

    def compute_output_spec(self, state: Tensor, *args: Any, **kwargs: Any) -> Any:
        return keras.KerasTensor(state.shape, "float32"), self._cost_spec(state)


@keras.saving.register_keras_serializable("dfp")
class Tcost(_CostLayer):
    """The discounted terminal cost of a state: a ``player``'s ``[P]``, or all ``[P, N]``."""

    def call(self, state: Tensor, training: Any = None) -> Tensor:
        cost = self._own("terminal_cost", training, ops.zeros((), "float32"), state, state)
        return cost * self.game.weight(self.game.horizon) if self.game.discount else cost

    def compute_output_spec(self, state: Tensor, training: Any = None) -> Tensor:
        return self._cost_spec(state)
