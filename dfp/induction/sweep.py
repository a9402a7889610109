"""One backward sweep: from the last step to the first, solve the stage game and fit the result.

A mover's costate is the gradient of her Hamiltonian in the state. In closed loop it also passes
through the rivals' policies, and that term is the only difference between the loops::

    p_i(x) = dH_i/dx + sum over rivals j of dH_i/da_j  da_j/dx

While the proximal weight is not zero her own control is not optimal, so it counts too. So does
a bound that holds it and moves with the state. In a regime there is no gradient, and p is zero.
It is also left at zero in a coordinate that no control reaches, since no choice depends on it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dfp.arrays import Array, rms
from dfp.core.domain import Domain
from dfp.deadline import Deadline
from dfp.induction.expectation import Nodes
from dfp.induction.functions import (
    Controls,
    Costates,
    FitSettings,
    Quality,
    Representation,
    StageSolution,
)
from dfp.induction.projection import Goal
from dfp.induction.sample import Sample, Sampler
from dfp.induction.shocked_game import stage_game
from dfp.induction.stage_game import StageGame


class Unsolved(Exception):
    """A step's game has no solution at most of its points."""

    def __init__(self, step: int, outside: bool) -> None:
        super().__init__(step, outside)
        self.step = step
        self.outside = outside


@dataclass(frozen=True)
class SweepResult:
    """A sweep's ``policy`` by step, and its ``costates`` by step with the terminal one last.

    ``sizes`` ``[K]`` is the root mean square of the controls on the samples.
    """

    policy: list[Controls]
    costates: list[Costates]
    quality: Quality
    sizes: Array


@dataclass(frozen=True)
class Sweep:
    """The ``movers`` answer each other or, if given, the fixed ``rivals`` of each step.

    Attributes:
        reactive: Whether it is closed loop.
        weight: The proximal weight. If it is infinite nobody moves, and the sweep gives the
            gradients of the old policy's costs-to-go.
        far: Whether the old policy is a poor guess of the new one.
        line: The misfit of lines in the last sweep.
        rng: A generator for any key.
        deadline: It is checked before each stage game.
        omitted: ``[D]``, the coordinates in which the costates are left at zero.
        wide: Whether its sample reaches further from play than usual.
    """

    fits: Representation
    domain: Domain
    reactive: bool
    movers: Array
    rivals: Sequence[Controls] | None
    goal: Goal
    units: Array
    costs: Array
    weight: float
    far: bool
    line: float
    rng: Callable[..., np.random.Generator]
    deadline: Deadline
    omitted: Array
    wide: bool = False

    # A sweep fails if a smaller share of a sample is solved, since a fit would then miss most of
    # play.
    least_solved = 0.5
    # Stage games are solved to this share of the fits' tolerance, so that their slopes are clean.
    tighter = 0.03

    def in_full(self) -> "Sweep":
        """With the costates in all coordinates but the regimes."""
        return replace(self, omitted=self.fits.model.jumps.regimes)

    def run(
        self, sampler: Sampler, old: Sequence[Controls], known: Sequence[Costates]
    ) -> SweepResult:
        """Fits start from the ``old`` policy and from any costates that are ``known``."""
        model = self.fits.model
        probed = self.goal.neurons > 0
        starts = dict(enumerate(known))
        nodes = self.fits.nodes(self.rng(0))

        def settings(step: int) -> FitSettings:
            return self.settings(step, sampler.draw(step, probed), partial(self.rng, 1, step))

        now = settings(model.steps)
        targets = self.terminal_costates(now.sample.states)
        later, quality = self.fit_costates(model.steps, now, targets, starts.get(model.steps), None)
        policy = list[Controls]()
        costates = [later]
        qualities = [quality]
        squares = np.zeros(model.controls)
        for step in reversed(range(model.steps)):
            now = settings(step)
            x = now.sample.states
            after = policy[-1] if policy else None
            game = self.stage_game(step, x, later, nodes)
            last = old[step](x)
            guess = last + after(x) - old[step + 1](x) if after and self.far else last
            answer, controls, quality = self.solve(game, now, old[step], after, last, guess)
            targets = self.costates(game, answer, controls)
            later, second = self.fit_costates(step, now, targets, starts.get(step), later)
            policy = [*policy, controls]
            costates = [*costates, later]
            qualities += [quality, second]
            squares += np.median(np.square(answer.play[answer.solved]), 0) / model.steps
        misfits = rms(np.array([(each.misfit, each.line) for each in qualities]), 0)
        return SweepResult(policy[::-1], costates[::-1], Quality(*misfits), np.sqrt(squares))

    def settings(
        self, step: int, sample: Sample, rng: Callable[[int], np.random.Generator]
    ) -> FitSettings:
        return FitSettings(
            sample, self.movers, self.goal, self.domain, self.units, self.costs, rng, step
        )

    def stage_game(
        self, step: int, x: Array, later: Costates, nodes: Nodes, **more: Array
    ) -> StageGame:
        """The movers' game at the states ``x``, with any ``more`` of its fields."""
        self.deadline.check()
        return stage_game(
            self.fits.model,
            step=step,
            x=x,
            movers=self.movers,
            later=later,
            nodes=nodes,
            edges=self.domain.controls,
            units=self.units,
            **more,
        )

    def fit_costates(
        self,
        step: int,
        settings: FitSettings,
        targets: Array,
        old: Costates | None,
        later: Costates | None,
    ) -> tuple[Costates, Quality]:
        if np.isfinite(targets).all((1, 2)).mean() < self.least_solved / 4:
            raise Unsolved(step, outside=True)
        return self.fits.fit_costates(settings, targets, old, later)

    @property
    def tolerance(self) -> float:
        """That of the stage games. If a line may be exact, its targets must be too."""
        aim = min(self.goal.tolerance, max(self.line, Goal.exact))
        return max(self.fits.model.resolution, self.tighter * aim)

    def _answer(self, game: StageGame, play: Array, guess: Array, last: Array) -> StageSolution:
        try:
            answer = game.solve(
                play, guess[:, game.columns], last[:, game.columns], self.weight, self.tolerance
            )
        except np.linalg.LinAlgError:
            raise Unsolved(game.step, outside=False) from None
        if answer.solved.mean() < self.least_solved:
            raise Unsolved(
                game.step, np.isfinite(answer.gradients).all((1, 2)).mean() < self.least_solved
            )
        return answer

    def solve(
        self,
        game: StageGame,
        settings: FitSettings,
        old: Controls,
        after: Controls | None,
        last: Array,
        guess: Array,
    ) -> tuple[StageSolution, Controls, Quality]:
        """The stage game's solution, and the controls that are fitted to it.

        ``last`` is the play of the ``old`` controls, and ``after`` those of the next step.
        """
        if self.weight == np.inf:
            return game.held(last), old, Quality(0.0, 0.0)
        play = self.rivals[game.step](game.x) if self.rivals else last
        answer = self._answer(game, play, guess, last)
        if self.goal.quadratic and self.fits.model.grid.kinked and not self.fits.model.random:
            answer = _on_one_side(game, answer)
        return answer, *self.fits.fit_controls(settings, answer.raw, answer.solved, old, after)

    def _gradients(self, game: StageGame, answer: StageSolution) -> Array:
        """In full. Solving leaves out the noise that no control scales."""
        if game.model.varying and not game.model.controlled:
            return game.gradients(np.arange(len(game.x)), answer.play)[0]
        return answer.gradients

    def costates(self, game: StageGame, answer: StageSolution, controls: Controls) -> Array:
        """``[P, n, D]``, and NaN where the game was not solved."""
        model = self.fits.model
        found, in_controls = np.split(self._gradients(game, answer), [model.states], 2)
        hers = model.owner == self.movers[:, None]
        reacting = ~hers & self.reactive
        if self.rivals and reacting.any():
            found = found + self.rivals[game.step].pull_back(game.x, in_controls * reacting)
        if (through := (hers & (self.weight > 0)) | (reacting & (not self.rivals))).any():
            found = found + controls.pull_back(game.x, in_controls * through)
        if not self.weight:
            found = found + model.pull_through_limits(
                game.step, game.x, answer.play, in_controls * hers
            )
        return np.where(answer.solved[:, None, None], found * ~self.omitted, np.nan)

    def terminal_costates(self, x: Array) -> Array:
        """``[P, n, D]``: the gradients of the movers' terminal costs."""
        model = self.fits.model
        seeds = 1.0 * (self.movers[:, None] == np.arange(model.players))
        return model.terminal.gradient(0.0, x[:, None], seeds) * ~self.omitted


def _on_one_side(game: StageGame, answer: StageSolution) -> StageSolution:
    """Without the points where other bounds hold than at most. One path sees only its own side of
    such a kink, where the costates jump."""
    held = answer.raw != np.clip(answer.raw, *game.limits)
    patterns, counts = np.unique(held[answer.solved], axis=0, return_counts=True)
    return replace(answer, solved=answer.solved & (held == patterns[counts.argmax()]).all(1))
