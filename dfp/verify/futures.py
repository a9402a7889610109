"""The way from a policy to the equilibrium, by the slopes of the costs along two futures.

Fitted costates p serve as a control variate. With e what they miss at a path's next state, and a
the policy's control, each step back along the path solves::

    0 = dH/da (x, a + d; Y + e),    and the new e = dH/dx (x, a + d; Y + e) - p(x)

So errors are carried back, and the players' answers to each other amplify them, just as in the game
itself. The path is then played again with the corrections d, which adds the errors that come by way
of the state.

The true correction is the mean of d given the past. One future's square would also count the errors
that average out. So two independent futures branch off the path, and the product of their
corrections has the true square as its mean. On a fine grid they branch every few steps, and what
lies before the next branch is counted in full.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfp.arrays import Array
from dfp.core.double_rollout import following, roll_out
from dfp.core.model import Model
from dfp.induction.expectation import Nodes
from dfp.induction.functions import Controls, Costates
from dfp.induction.projection import Goal
from dfp.induction.shock_rules import ShockRules
from dfp.induction.sweep import Sweep
from dfp.verify.interactions import Interactions
from dfp.verify.strata import Strata


@dataclass(frozen=True)
class Corrections:
    """The delegates' mean square corrections, their standard errors, and the share of the points at
    which none was found."""

    squares: Array
    errors: Array
    unsolved: float


@dataclass(frozen=True)
class Futures:
    """Of the ``policy``, on the paths of the ``model``. The ``sweep`` sets up the stage games."""

    model: Model
    sweep: Sweep
    policy: Sequence[Controls]
    costates: Sequence[Costates]
    rng: np.random.Generator

    def corrections(self, noise: Array, branches: int) -> Corrections:
        """On the paths of the ``noise``. Without ``branches``, each is its own single future.

        In a crowd, the mover on each path is one of the delegates.
        """
        model = self.model
        grouping = model.grid.grouping
        played = roll_out(model, self.sweep.domain, following(self.policy), noise)
        noise = noise[played.inside]
        played = played.on(played.inside)
        leaders = np.unique(grouping.examined % grouping.copies)
        order = np.resize(leaders, len(noise))[:, None] + np.arange(grouping.copies)
        order %= grouping.copies
        states = grouping.reordered(played.states.swapaxes(0, 1), order)
        draws = grouping.reordered_noise(model.grid.increments(noise), order)
        ends = np.linspace(-1, model.steps - 1, min(branches, model.steps) + 1)[1:]
        forks = set(ends.round().astype(int).tolist())
        changes, unsolved = self._carried_back(*self._tree(states, draws, forks), forks, len(noise))
        steps = []
        wholes = []
        for part in np.split(changes, 1 + bool(forks), 1):
            steps.append(
                grouping.reordered(part.swapaxes(0, 1), np.argsort(order, 1)).swapaxes(0, 1)
            )
            wholes.append(self._replayed(steps[-1], noise) - played.controls)
        found = []
        for moves in (steps, wholes):
            products = grouping.reordered(np.nan_to_num(moves[0] * moves[-1]).mean(0), order)
            firsts = np.searchsorted(model.owner, np.arange(model.players))
            products = np.add.reduceat(products, firsts, 1) / np.bincount(model.owner)
            products = products[: len(noise) // len(leaders) * len(leaders), self.sweep.movers]
            found.append(products.reshape(-1, len(grouping.examined)))
        larger = np.where(found[0].mean(0) > found[1].mean(0), *found)
        return Corrections(larger.mean(0), larger.std(0) / np.sqrt(len(larger)), unsolved)

    def _replayed(self, changes: Array, noise: Array) -> Array:
        """The controls under the policy plus ``changes``. They are NaN outside the domain."""

        def corrected(step: int, x: Array) -> Array:
            return self.policy[step](x) + changes[step]

        better = roll_out(self.model, self.sweep.domain, corrected, noise)
        return np.where(better.inside[:, None], better.controls, np.nan)

    def _tree(
        self, states: Array, draws: Array, forks: set[int]
    ) -> tuple[list[Array], list[Array]]:
        """The states and the noise at each step. The rows are the paths, twice over if there are
        ``forks``, and then their futures in the order in which they branched off."""
        model = self.model
        copies = 1 + bool(forks)
        trunks = copies * len(states)
        futures = np.zeros((0, model.states))
        points = []
        noises = []
        for step in range(model.steps + 1):
            points.append(x := np.vstack([states[:, step]] * copies + [futures]))
            if step == model.steps:
                break
            noises.append(noise := model.grid.noise_law.draw(self.rng, (len(x),)))
            if step not in forks:
                noise[:trunks] = np.tile(draws[:, step], (copies, 1))
            rows = np.r_[trunks : len(x), : trunks * (step in forks)]
            if len(rows):
                ahead = model.advance(step, x[rows], self.policy[step](x[rows]), noise[rows])[0]
                inside = self.sweep.domain.holds(ahead, final=step == model.steps - 1)
                futures = np.where((inside & np.isfinite(ahead).all(1))[:, None], ahead, x[rows])
        return points, noises

    def _carried_back(
        self, points: list[Array], noises: list[Array], forks: set[int], paths: int
    ) -> tuple[Array, float]:
        """d ``[steps, rows of the paths, K]``, and the share of those that was left unsolved.

        If the model has a stride, its step changes e by that many times what a short step does.
        """
        model = self.model
        sweep = self.sweep
        trunks = paths * (1 + bool(forks))
        ends = sweep.terminal_costates(points[-1]) - self.costates[-1](points[-1])
        missed = np.nan_to_num(ends) * (not model.game.stationary)
        if model.game.shocks:
            nodes = Nodes.by_rules(self._rules, sweep.rng(0))
        else:
            nodes = sweep.fits.nodes(sweep.rng(0), finer=1)
        # Corrections are about as large as the misfit, and are needed to two digits.
        tolerance = sweep.tolerance * (1 if sweep.line < Goal.exact else 10)
        changes = []
        unsolved = 0.0
        for step in reversed(range(model.steps)):
            if step in forks:
                missed = np.vstack([missed[-trunks:], missed[trunks:-trunks]])
            x = points[step]
            play = self.policy[step](x)
            now = model.grid.horizon.policy_step(step)
            later = self.costates[step + 1]
            extra = self._unfitted(now, np.hstack([x, play]), noises[step], missed, later)
            game = sweep.stage_game(now, x, later, nodes, missed=extra)
            hers = play[:, game.columns]
            answer = game.solve(play, guess=hers, last=hers, weight=0.0, tolerance=tolerance)
            change = np.zeros(play.shape)
            change[:, game.columns] = np.clip(answer.raw, *game.limits) - hers
            changes.append((np.where(answer.solved[:, None], change, 0))[:trunks])
            found = sweep.costates(game, answer, self.policy[step]) - self.costates[step](x)
            missed = np.nan_to_num(found + (model.stride - 1) * (found - missed))
            unsolved += (1 - answer.solved[:trunks].mean()) / model.steps
        return np.array(changes[::-1]), unsolved

    def _unfitted(self, step: int, z: Array, noise: Array, missed: Array, later: Costates) -> Array:
        """The part of the Hamiltonians' gradients that the fits and the nodes leave out."""
        model = self.sweep.fits.model
        found = model.pull_back_next(step, z, noise / self.model.stride, model.beta * missed)
        if model.game.shocks:
            found = found + self._strata.missed(step, z, noise, later)
            found = found + self._interactions.missed(step, z, noise, later)
        return np.nan_to_num(found, posinf=0, neginf=0)

    @cached_property
    def _rules(self) -> ShockRules:
        """They may be small, since the strata and the interactions make up for that."""
        return ShockRules(self.sweep.fits.model, finer=True, small=True)

    @cached_property
    def _strata(self) -> Strata:
        return Strata(self._rules.model, self._rules, self.rng)

    @cached_property
    def _interactions(self) -> Interactions:
        return Interactions(self._rules, self.sweep.movers, self.rng)
