"""What each player believes the others will play, on the training and validation paths.

In open loop the belief is an array of controls, and only those arrays pass between devices.
In closed loop it is ``rivals``: C frozen profiles stacked under ``weights/``, and ``shares``
``[C + 1, N]``, the weight of the initial belief and of each profile for each player.
"""

import math

import numpy as np
import tensorflow as tf

from dfp import checks
from dfp.arrays import Array, Arrays, Tensor, prefixed, rms
from dfp.checkpoint import Archive
from dfp.grid import Stream, generator
from dfp.options import Play
from dfp.plan import Plan
from dfp.policy import clip, roll_out
from dfp.training.group import Arena
from dfp.training.residual import validation_noise
from dfp.training.team import Team


def stage_shares(play: Play, stage: int) -> Array:
    """The belief's weights after ``stage`` stages: on the initial belief, then on each stage."""
    if stage == 0 or play.belief == "last":
        return np.eye(1, stage + 1, stage)[0]
    given = np.ones(stage) if isinstance(play.belief, str) else play.belief(stage)
    shares = checks.array(f"belief({stage})", given)
    if shares.shape not in ((stage,), (stage + 1,)) or (shares < 0).any() or not shares.any():
        expected = f"{stage} or {stage + 1} non-negative weights, not all zero"
        raise ValueError(checks.complaint(f"belief({stage})", expected, given))
    return np.pad(shares, (stage + 1 - len(shares), 0)) / shares.sum()


def initial_play(plan: Plan, noise: Array) -> Array:
    """The initial belief's controls ``[P, steps, N, k]`` along the given paths."""
    grid, initial = plan.grid, plan.play.initial
    if not callable(initial):
        play = checks.array("initial", initial, grid.play_shape).astype(np.float32)
        return np.broadcast_to(np.clip(play, *grid.limits), (len(noise), *play.shape))
    if plan.closed:

        def react(step: int, states: Tensor) -> Tensor:
            play = initial(tf.constant(step * grid.dt, tf.float32), states)
            return clip(grid, tf.cast(play, tf.float32))

        return roll_out(grid, noise, react).controls
    parts = np.array_split(noise, math.ceil(len(noise) / grid.chunk))
    plays = [grid.check_play("initial(noise)", initial(p.copy()), len(p)) for p in parts]
    return np.clip(np.concatenate(plays), *grid.limits)


class Beliefs:
    """Keeps the belief up to date as players move.

    With ``frozen``, it stays at the initial belief, so the stages learn one best response.
    """

    def __init__(self, team: Team, past: Archive, frozen: bool) -> None:
        self.team, self.plan, self._past, self._frozen = team, team.plan, past, frozen
        self._noise = {"validation": validation_noise(self.plan)}
        self._shares = [np.empty(0)] * self.plan.game.players

    def begin(self, stage: int, iterations: int, weights: Arrays) -> None:
        """Draw the stage's paths, and bring the belief on them up to the last stage."""
        plan = self.plan
        if not plan.fixed_paths or "training" not in self._noise:
            rng = generator(plan.seed, Stream.TRAINING, 0 if plan.fixed_paths else stage)
            self._draw(rng, plan.pool(iterations))
        self.observe(stage - 1, weights, np.arange(plan.game.players))

    def observe(self, stage: int, weights: Arrays, players: Array) -> None:
        """Take in the play of ``players`` at ``stage``; ``weights`` holds everyone's newest."""
        shares = stage_shares(self.plan.play, 0 if self._frozen else stage)
        self._update(shares, weights, players)
        for player in players:
            self._shares[player] = shares

    def _draw(self, rng: np.random.Generator, paths: int) -> None:
        self._noise["training"] = self.plan.grid.noise(rng, paths)

    def _update(self, shares: Array, weights: Arrays, players: Array) -> None:
        raise NotImplementedError

    def arena(self, name: str) -> Arena:
        """The ``"training"`` or ``"validation"`` paths, with the belief."""
        raise NotImplementedError

    def against(self, weights: Arrays) -> Arena:
        """The validation paths, with everyone playing ``weights``."""
        raise NotImplementedError


class OpenLoopBeliefs(Beliefs):
    """Weighted play is one running sum; weights that no recursion gives replay past stages."""

    def __init__(self, team: Team, past: Archive, frozen: bool) -> None:
        super().__init__(team, past, frozen)
        self._sums: Arrays = {}

    def _draw(self, rng: np.random.Generator, paths: int) -> None:
        super()._draw(rng, paths)
        # Double precision makes a sum rebuilt on resuming equal to the running one.
        kind = np.float32 if self.plan.play.belief == "last" else np.float64
        for name, noise in self._noise.items():
            self._sums[name] = np.zeros((len(noise), *self.plan.grid.play_shape), kind)
        self._shares = [np.empty(0)] * self.plan.game.players

    def _update(self, shares: Array, weights: Arrays, players: Array) -> None:
        old, newest = self._shares[players[0]], len(shares) - 1
        if len(old) == len(shares):
            return
        kept = 1 - shares[-1]
        recursive = len(old) == newest and np.allclose(kept * old, shares[:-1], 0, 1e-14)
        stages = [s for s in np.flatnonzero(shares).tolist() if s == newest or not recursive]
        columns = slice(players[0], players[-1] + 1)
        for name, noise in self._noise.items():
            total = self._sums[name][:, :, columns]
            total *= kept if recursive else 0
            for stage in stages:
                if stage == 0:
                    play = initial_play(self.plan, noise)[:, :, columns]
                else:
                    played = weights if stage == newest else self._past[stage]
                    play = self._play(played, noise, players)
                total += total.dtype.type(shares[stage]) * play

    def _play(self, weights: Arrays, noise: Array, players: Array | None = None) -> Array:
        play = self.team.map(lambda group: {"play": group.play(weights, noise)}, players)["play"]
        return np.moveaxis(play, 0, 2)

    def arena(self, name: str) -> Arena:
        belief = self._sums[name].astype(np.float32, copy=False)
        return Arena({"noise": self._noise[name], "belief": belief}, {})

    def against(self, weights: Arrays) -> Arena:
        noise = self._noise["validation"]
        return Arena({"noise": noise, "belief": self._play(weights, noise)}, {})


class ClosedLoopBeliefs(Beliefs):
    """Training paths start around x0, so that feedback is also learned off the equilibrium path.

    An opponent's reaction to a deviation matters even where equilibrium play never goes.
    """

    def __init__(self, team: Team, past: Archive, frozen: bool) -> None:
        super().__init__(team, past, frozen)
        self._x0 = self.plan.game.x0.astype(np.float32)
        self._spread = self._exploration()
        self._newest: Arrays = {}

    def _exploration(self) -> Array:
        """How far each coordinate moves in the first quarter of the game, or a stand-in."""
        grid = self.plan.grid
        noise = grid.noise(generator(self.plan.seed, Stream.EXPLORATION), 256)
        controls = initial_play(self.plan, noise)
        states = roll_out(grid, noise, lambda step, _: controls[:, step]).states
        early = np.nan_to_num(states[:, min(grid.steps, max(2, grid.steps // 4))])
        spread = np.maximum(0.5 * early.std(0), 0.1 * rms(early - self._x0, 0))
        # Where little noise arrives, this is all that identifies the feedback, so it must be wide.
        still = early.std(0) <= 0.03 * np.abs(self._x0)
        spread = np.maximum(spread, np.where(still, 0.3, 0.02) * np.abs(self._x0))
        return np.where(spread > 0, spread, spread.max() or 0.1).astype(np.float32)

    def _draw(self, rng: np.random.Generator, paths: int) -> None:
        super()._draw(rng, paths)
        jitter = rng.standard_normal((paths, *self._x0.shape), dtype=np.float32)
        self._starts = self._x0 + self._spread * np.clip(jitter, -3, 3)

    def _update(self, shares: Array, weights: Arrays, players: Array) -> None:
        self._newest = weights

    def arena(self, name: str) -> Arena:
        newest = max(map(len, self._shares)) - 1
        table = np.stack([np.pad(s, (0, newest + 1 - len(s))) for s in self._shares], axis=1)
        if self.plan.play.belief == "last" and newest:  # one slot: each player's newest policy
            return self._arena(name, np.stack([table[0], 1 - table[0]]), [self._newest])
        stages = [stage for stage in range(1, newest + 1) if table[stage].any()]
        profiles = [self._newest if s == newest else self._past[s] for s in stages]
        return self._arena(name, table[[0, *stages]], profiles)

    def against(self, weights: Arrays) -> Arena:
        self._newest = weights
        shares = np.array([[0.0], [1.0]]).repeat(self.plan.game.players, axis=1)
        return self._arena("validation", shares, [weights])

    def _arena(self, name: str, shares: Array, profiles: list[Arrays]) -> Arena:
        slots = 1
        while slots < len(profiles):  # few sizes, since each is compiled anew
            slots *= 4
        profiles = profiles + [{}] * (slots - len(profiles))
        weights = {
            key: np.concatenate([profile.get(key, 0 * like) for profile in profiles])
            for key, like in self._newest.items()
        }
        shares = np.pad(shares, [(0, slots + 1 - len(shares)), (0, 0)]).astype(np.float32)
        noise = self._noise[name]
        fixed = np.broadcast_to(self._x0, (len(noise), *self._x0.shape))
        paths = {"noise": noise, "start": self._starts if name == "training" else fixed}
        return Arena(paths, prefixed("weights", weights) | {"shares": shares})
