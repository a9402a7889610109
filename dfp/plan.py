"""Turns a grid and the options into concrete sizes, and refuses what cannot work or fit."""

import math
from dataclasses import dataclass
from functools import cached_property

from dfp import checks
from dfp.errors import TooLargeError
from dfp.game import Game
from dfp.grid import Grid
from dfp.options import Play, Training

GIB = 2**30
POOL_NUMBERS = 2**26
"""A stage's training paths hold at most this many numbers; longer stages reuse them."""
GROUP_BYTES = 28 * 2**20
"""Working set of the players trained at once. Small groups stay in a CPU's cache."""
LANES = 4
"""The most groups that a CPU trains at the same time."""
VALIDATION_SHARE = 0.25
"""The paper's share of the training paths that is held out for early stopping."""


@dataclass(frozen=True)
class Plan:
    """Everything fixed about a run. Sizes depend on the problem's dimensions alone."""

    grid: Grid
    play: Play
    training: Training
    seed: int

    @classmethod
    def checked(cls, game: Game, steps: int, play: Play, training: Training, seed: int) -> "Plan":
        """The plan for a caller's arguments."""
        checks.instance("game", game, Game)
        checks.instance("play", play, Play)
        checks.instance("training", training, Training)
        grid = Grid(game, checks.integer("steps", steps))
        plan = cls(grid, play, training, checks.integer("seed", seed, 0))
        plan._refuse_combinations()
        if plan.memory > training.memory_limit * GIB:
            raise TooLargeError(
                f"{game.players} players on {steps} steps need an estimated "
                f"{plan.memory / GIB:,.1f} GiB of memory, above the limit of "
                f"{training.memory_limit:g} GiB. Use fewer players or steps, or raise the limit: "
                "Training(memory_limit=...) in Python, --memory-limit on the command line."
            )
        return plan

    def _refuse_combinations(self) -> None:
        if self.closed and self.recurrent:
            raise ValueError(
                f"network={self.training.network!r} cannot be combined with "
                "information='closed-loop': a feedback control is a function of (t, x) and has "
                "no memory. Use network='feedforward'."
            )
        if self.closed and self.paper:
            raise ValueError(
                "preset='paper' cannot be combined with information='closed-loop': batch "
                "normalisation would make a player's reaction depend on other paths. "
                "Use preset='fast'."
            )
        needed = self.batch * (4 if self.paper else 1)
        if self.training.paths is not None and self.training.paths < needed:
            expected = f"at least {needed} with batch_size={self.batch}"
            raise ValueError(checks.complaint("paths", expected, self.training.paths))

    @property
    def game(self) -> Game:
        return self.grid.game

    @property
    def closed(self) -> bool:
        return self.play.information == "closed-loop"

    @property
    def paper(self) -> bool:
        return self.training.preset == "paper"

    @property
    def recurrent(self) -> bool:
        return self.training.network != "feedforward"

    @property
    def max_stages(self) -> int:
        return self.play.max_stages or (10 if self.paper else 100)

    @property
    def noises(self) -> int:
        """The number of increments on one path."""
        return math.prod(self.grid.noise_shape)

    @property
    def inputs(self) -> int:
        """The most inputs that a network sees at one step."""
        if self.closed:
            return self.game.x0.size
        return self.grid.step_noises if self.recurrent else self.noises

    @property
    def stride(self) -> int:
        """Steps merged into one regressor of the control variate.

        Recurrent policies use at most 32 blocks, which keeps their cost linear in the steps.
        """
        return math.ceil(self.grid.steps / 32) if self.recurrent else 1

    @property
    def regressors(self) -> int:
        """The size of the control variate's input."""
        return math.ceil(self.grid.steps / self.stride) * self.grid.step_noises

    @property
    def lms_rate(self) -> float:
        """The best rate for least mean squares on that many white inputs; twice it is unstable."""
        return self.batch / (self.batch + self.regressors)

    @property
    def _rollout(self) -> int:
        """Numbers touched by all players' deviations on one path."""
        game = self.game
        return game.players**2 * self.grid.steps * (game.state_dim + game.control_dim)

    @cached_property
    def widths(self) -> tuple[int, ...]:
        if self.training.widths:
            return tuple(self.training.widths)
        if self.recurrent:
            return (16,)
        subnets = self.game.players * self.grid.steps
        return (32, 32) if subnets <= 24 else (16, 16) if subnets <= 240 else (8, 8)

    @cached_property
    def batch(self) -> int:
        if self.training.batch_size:
            return self.training.batch_size
        if self.recurrent:
            return 128
        return 128 if self._rollout > 8000 else 256 if self._rollout > 200 else 512

    def iterations(self, hidden: bool) -> int:
        """Optimiser steps in a stage, with or without hidden layers.

        The linear path gets enough to cut its error about tenfold. Hidden layers get a fixed
        amount of arithmetic, so small games take more steps.
        """
        if self.training.iterations:
            return self.training.iterations
        linear = max(20, math.ceil(6 * (1 + self.regressors / self.batch)))
        if not hidden:
            return linear
        work = self._rollout + 4 * self.game.players * self.grid.steps * sum(self.widths)
        return max(linear, 60, min(300, 2**29 // (self.batch * work)))

    @property
    def _path_numbers(self) -> int:
        return self.noises + math.prod(self.grid.play_shape)

    @property
    def fixed_paths(self) -> bool:
        """Whether all stages train on the same paths.

        A weighted open-loop belief is a running sum of play, which needs the paths to stay.
        """
        weighted = self.play.belief != "last" and not self.closed
        return self.paper or weighted or self.training.paths is not None

    def pool(self, iterations: int) -> int:
        """The number of training paths for a stage of ``iterations`` steps, in whole batches."""
        if self.training.paths or self.paper:
            return (self.training.paths or 2**16) // self.batch * self.batch
        if self.fixed_paths:
            iterations = max(self.iterations(hidden=True), 16 * self.regressors // self.batch)
        affordable = max(1, POOL_NUMBERS // (self._path_numbers * self.batch))
        return min(iterations, affordable) * self.batch

    @property
    def burst(self) -> int:
        """Optimiser steps in one compiled call."""
        return max(1, min(20, 2**23 // (self._path_numbers * self.batch)))

    @cached_property
    def branching(self) -> tuple[int, int]:
        """The validation paths: the number of bundles, and of paths in each."""
        bundles = self.batch * math.ceil(max(1024, 2 * self.grid.steps) / self.batch)
        affordable = min(self.pool(self.iterations(hidden=True)), 2**23 // self._path_numbers)
        return bundles, 4 if self.paper else max(4, affordable // (16 * bundles) * 8)

    @property
    def _player_bytes(self) -> int:
        """Working set of one player's optimiser step."""
        game = self.game
        activations = 8 * self.widths[0] if self.recurrent else 2 * sum(self.widths)
        return 4 * self.batch * self.grid.steps * (game.x0.size + activations)

    def groups(self, players: int) -> int:
        """Into how many groups a device's players are split."""
        if self.training.engine == "keras" or self.play.order == "alternating" or players < 2:
            return players
        size = players * self._player_bytes
        count = min(players, math.ceil(size / self._group_bytes))
        if players % 2 == 0 and size > GROUP_BYTES / 8:  # an even count keeps two cores busy
            count = max(2, count - count % 2)
        # Groups of one size need one compilation, so prefer a count that divides the players.
        return next((c for c in range(count, 2 * count) if players % c == 0), count)

    @property
    def _group_bytes(self) -> int:
        """A recurrent cell touches one step at a time, so its groups need not fit in cache."""
        return GROUP_BYTES * (4 if self.recurrent else 1)

    @property
    def memory(self) -> int:
        """An estimate of the peak memory in bytes, with the hidden layers in use."""
        game, steps = self.game, self.grid.steps
        rows = steps * game.control_dim
        hidden = sum(w * w for w in self.widths) + self.widths[0] * self.inputs * 3 // 4
        weights = 4 * hidden if self.recurrent else steps * hidden + rows * self.inputs
        # Weights and two Adam moments, on the device and on the host, and the last stage's.
        player = 7 * weights + 3 * rows * self.regressors + 8 * rows**2
        player += 3 * steps * self.inputs**2 if self.closed else 0
        paths = self.pool(self.iterations(hidden=True)) + math.prod(self.branching)
        data = 2 * paths * self._path_numbers
        working = 3 * LANES * max(self._group_bytes, self._player_bytes)
        return GIB * 3 // 4 + 4 * (game.players * player + data) + working
