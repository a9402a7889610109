"""One player's functional Keras model, wired as in the paper's architecture figure."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import ops

from dfp.arrays import Arrays, Tensor, select
from dfp.core.cost_layers import GameLayer, Rcost, Tcost
from dfp.core.inputs import single_input
from dfp.core.rollout import Reaction, side_by_side, user_controls, within_moving_bounds
from dfp.policies.architecture import Architecture
from dfp.policies.deep import DeepNetworks
from dfp.policies.feedback import Feedback
from dfp.policies.fit import OPTIONAL
from dfp.policies.fitted import Fitted, SharedFitted, optional_shapes
from dfp.policies.repeated import Repeated
from dfp.policies.shared import Shared
from dfp.problem.base import BaseGame
from dfp.problem.grid import Grid, Stream, generator


class Opponents(GameLayer):
    """Everyone's play at one step, by ``react``. It answers the state, not ``belief``."""

    def __init__(
        self, game: BaseGame, react: Reaction, step: int = 0, shared: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(game, **kwargs)
        self._grid = Grid(game, 1, shared)
        self._react = react
        self._step = step

    def call(self, state: Tensor, belief: Tensor = None) -> Tensor:
        flat = ops.reshape(state, (-1, self._grid.state_size))
        return user_controls(self._grid, self._react(self._step, flat))

    def compute_output_spec(self, state: Tensor, belief: Tensor = None) -> Tensor:
        return keras.KerasTensor((state.shape[0], *self.game.control_shape), "float32")


@keras.saving.register_keras_serializable("dfp")
class FrozenOpponents(Opponents):
    """The same, by feedback policies that it holds as weights. ``widths`` may be empty.

    ``optional`` names the further arrays that ``fitted`` policies have.
    """

    saved = ("widths", "shared", "fitted", "optional")

    def __init__(
        self,
        game: BaseGame,
        widths: Sequence[int],
        shared: bool = False,
        fitted: bool = False,
        optional: Sequence[str] = (),
        **kwargs: Any,
    ) -> None:
        super().__init__(game, self._play, shared=shared, **kwargs)
        self.widths = tuple(widths)
        self.shared = shared
        self.fitted = fitted
        self.optional = tuple(optional)
        kinds = (Fitted, SharedFitted) if fitted else (Feedback, Shared)
        self._networks = kinds[shared](self._grid, widths)
        shapes = self._networks.initial(generator(0, Stream.WEIGHTS), hidden=bool(widths))
        shapes |= {name: np.zeros(optional_shapes(shapes)[name]) for name in optional}
        self._names = tuple(shapes)
        for name, value in shapes.items():
            self.add_weight(
                (self._networks.rows, *value.shape), "zeros", trainable=False, name=name
            )
        self.built = True

    @classmethod
    def at(
        cls, architecture: Architecture, weights: Arrays, step: int, **kwargs: Any
    ) -> "FrozenOpponents":
        """The layer for one step of everyone's ``weights``."""
        assert isinstance(architecture, Feedback)
        widths = architecture.widths * architecture.has_hidden(weights)
        layer = cls(
            architecture.grid.game,
            widths,
            architecture.grid.shared,
            isinstance(architecture, Fitted),
            optional=[name for name in OPTIONAL if name in weights],
            **kwargs,
        )
        now = select(weights, (slice(None), [step]))
        layer.set_weights([now[name] for name in layer._names])
        return layer

    def _play(self, step: Tensor, states: Tensor) -> Tensor:
        weights = dict(zip(self._names, map(ops.convert_to_tensor, self.weights), strict=True))
        return side_by_side(self._grid, self._networks.profiles(weights, step, states)[:, 0])


@keras.saving.register_keras_serializable("dfp")
class DeepOpponents(Opponents):
    """The same by the deep method's networks, whose weights have the given ``shapes``.

    One layer serves all ``steps``: ``layer(state, belief, step=k)``.
    """

    saved = ("steps", "groups", "shapes")

    def __init__(
        self,
        game: BaseGame,
        steps: int,
        groups: Sequence[int],
        shapes: dict[str, Sequence[int]],
        **kwargs: Any,
    ) -> None:
        super().__init__(game, self._play, **kwargs)
        self.steps = steps
        self.groups = tuple(groups)
        self.shapes = {name: tuple(shapes[name]) for name in sorted(shapes)}
        self._networks = DeepNetworks(Grid(game, steps), self.groups)
        for name, shape in self.shapes.items():
            self.add_weight(tuple(shape), "zeros", trainable=False, name=name)
        self.built = True

    def _play(self, step: Tensor, states: Tensor) -> Tensor:
        values = map(ops.convert_to_tensor, self.weights)
        return self._networks.reaction(dict(zip(self.shapes, values, strict=True)))(step, states)

    def call(self, state: Tensor, belief: Tensor = None, step: int = 0) -> Tensor:
        flat = ops.reshape(state, (-1, self._grid.state_size))
        return user_controls(self._grid, self._play(step, flat))

    def compute_output_spec(self, state: Tensor, belief: Tensor = None, step: int = 0) -> Tensor:
        return super().compute_output_spec(state, belief)


def opponents_of(architecture: Architecture, weights: Arrays) -> Callable[..., Any]:
    """From a step and a ``name`` to what gives everyone's play there, by their ``weights``."""
    if not isinstance(architecture, DeepNetworks):
        return partial(FrozenOpponents.at, architecture, weights)
    layer: Any = DeepOpponents(
        architecture.grid.game,
        architecture.steps,
        architecture.inputs.groups,
        {name: value.shape for name, value in weights.items()},
        name="opponents",
    )
    layer.set_weights([weights[name] for name in layer.shapes])
    return lambda step, name: partial(layer, step=step)


@keras.saving.register_keras_serializable("dfp")
class MovingBounds(GameLayer):
    """Clips a ``player``'s control, or everyone's, to the bounds at that ``time`` and state."""

    saved = ("time", "player")

    def __init__(
        self, game: BaseGame, time: float, player: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(game, **kwargs)
        self.time = time
        self.player = player

    def call(self, state: Tensor, controls: Tensor) -> Tensor:
        game = self.game
        if self.player is None:
            return within_moving_bounds(game, self.time, state, controls)
        own = game.own_controls(self.player)
        total = sum(game.control_dims)
        play = ops.pad(controls, [(0, 0), (own.start, total - own.stop)])
        play = within_moving_bounds(
            game, self.time, state, ops.reshape(play, (-1, *game.control_shape))
        )
        return ops.reshape(play, (-1, total))[:, own]

    def compute_output_spec(self, state: Tensor, controls: Tensor) -> Tensor:
        return keras.KerasTensor(controls.shape, "float32")


@keras.saving.register_keras_serializable("dfp")
class PlayerModel(keras.Model):
    """A functional model in float32, whose input ``belief`` may be left out if it is optional."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for part in self._flatten_layers():
            if isinstance(part, keras.Model):  # Keras does not save a Sequential's dtype
                part.dtype_policy = "float32"
            elif isinstance(part, Opponents):  # Keras 3.10 does not save that an input is optional
                self.get_layer("belief").optional = True

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(inputs, dict) and self.get_layer("belief").optional:
            inputs = {"belief": None, **inputs}
        return super().__call__(inputs, *args, **kwargs)


def _inputs(game: BaseGame, steps: int | None, reacting: bool) -> dict[str, Tensor]:
    return {
        "x0": single_input(game.x0.shape, name="x0"),
        "noise": single_input((steps, *game.noise_shape), name="noise"),
        "belief": single_input((steps, *game.control_shape), name="belief", optional=reacting),
    }


def player_model(
    architecture: Architecture,
    player: int,
    subnets: list[keras.Sequential],
    opponents: Callable[..., Opponents] | None = None,
    nudged: bool = False,
) -> keras.Model:
    """The model from ``x0``, ``noise`` and ``belief`` to a player's ``cost`` and ``controls``.

    In closed loop ``opponents(step, name=...)`` makes a layer, and ``belief`` is not read.
    A ``nudged`` model serves training. It adds an input ``nudge`` to the controls, so that the
    cost can be differentiated with respect to them, and an output ``raw``: the controls before
    clipping, as a function of the weights alone. A game with no end has a model of one step,
    inside a layer that repeats it.
    """
    grid = architecture.grid
    game = architecture.grid.game
    inputs = _inputs(game, architecture.steps, bool(opponents))
    if nudged:
        inputs["nudge"] = single_input((grid.steps, grid.control_dim), name="nudge")
    size = game.control_dims[player]
    low, high = (side[player, :size] for side in grid.limits)
    state = inputs["x0"]
    read = architecture.wire(subnets, inputs["x0"], inputs["noise"])
    costs = []
    controls = []
    raws = []
    for step in range(architecture.steps):
        noise = inputs["noise"][:, step]
        raw, detached = read(step, state)
        control = raw[:, :size] if size < grid.control_dim else raw
        control = ops.minimum(ops.maximum(control, low), high) if grid.kinked else control
        time = float(grid.clock[step])
        if game.moving_bounds:
            control = MovingBounds(game, time, player, name=f"bounds_{step}")(state, control)
        controls.append(control)
        if nudged:
            raws.append(detached())
            control = control + inputs["nudge"][:, step, :size]
        if opponents is None:
            play = inputs["belief"][:, step]
        else:
            play = opponents(step, name=f"opponents_{step}")(state, inputs["belief"])
            if game.moving_bounds:
                play = MovingBounds(game, time, name=f"opponents_bounds_{step}")(state, play)
        euler = Rcost(game, grid.dt, player, name=f"rcost_{step}")
        state, cost = euler(state, play, noise, control, time=time)
        costs.append(cost)
    if game.stationary:
        outputs = {"state": state, "cost": cost, "controls": ops.stack(controls, 1)}
        repeated = Repeated(PlayerModel(inputs, outputs), game.weight(grid.dt), name="steps")
        inputs = _inputs(game, None, bool(opponents))
        outputs = dict(zip(("cost", "controls"), repeated(*inputs.values()), strict=True))
        return PlayerModel(inputs, outputs, name=f"player_{player}")
    costs.append(Tcost(game, player, name="tcost")(state))
    outputs = {
        "cost": keras.layers.Add(name="cost", dtype="float32")(costs),
        "controls": ops.stack(controls, 1),
    }
    if nudged:
        outputs["raw"] = ops.stack(raws, 1)
    return PlayerModel(inputs, outputs, name=f"player_{player}")
