"""An upper bound on the Nash gap of a sweep's policy, with no response learned.

It is the information relaxation of `relaxation.py`. The penalty m is the part of a player's
gradient that her fitted costates p explain. With F a step, and the mean over unbiased nodes::

    s_k = m^x_k+1 + p(F(w_k)) - E p(F(w)),        (m^x_k, m_k) = d(s_k . F) / d(x, a)

So m has mean zero given the past, however wrong p is. It needs no graph but the sweep's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Mean, rms
from dfp.core import lbfgs
from dfp.core.domain import Domain
from dfp.core.double_rollout import following, roll_out
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.induction.functions import Controls, Costates
from dfp.policies.architecture import slices
from dfp.verify.deviations.costates import CostateVariate
from dfp.verify.deviations.quadrature import Rule
from dfp.verify.gap.relaxation import Relaxation

# From a step and the adjoints after it, `[R, D]`, to the weights on the outputs of `Model.step`.
Seeds = Callable[[int, Array], Array]


@dataclass(frozen=True)
class Foresight:
    """Against a ``policy`` with those ``costates``, whose rivals may be ``reacting``."""

    model: Model
    policy: Sequence[Controls]
    costates: Sequence[Costates]
    reacting: bool
    rng: np.random.Generator

    # Near an equilibrium the gains on these paths give one digit of a negligible bound.
    paths = 128
    # The numbers in the states of the players who deviate at once.
    numbers = 2**22

    def mean_gain(self, beyond: Array) -> Mean | None:
        """Each player's gain with foresight, or None as soon as one's is ``beyond`` hers."""
        model = self.model
        noise = model.grid.noise(self.rng, self.paths if model.random else 2)
        played = roll_out(model, Domain.everywhere(model), following(self.policy), noise)
        if not played.inside.all():
            return None
        gains = []
        for part in slices(model.players, max(1, self.numbers // played.states.size)):
            players = np.arange(model.players)[part]
            with np.errstate(all="ignore"):
                gains.append(_Deviations(self, players, played, noise).gains())
            if not (gains[-1].mean(1) <= beyond[players]).all():
                return None
        mean = Mean()
        mean.add(np.concatenate(gains).T)
        return mean


class _Deviations:
    """Those of n ``players`` from what was ``played``. Their R rows run over them, then the paths.

    A change in their controls is ``[n, steps k, P]``, in units of each control's size.
    """

    def __init__(self, setting: Foresight, players: Array, played: Paths, noise: Array) -> None:
        model = self._model = setting.model
        self._setting = setting
        self._players = players
        self._played = played
        self._paths = len(noise)
        self._noise = np.tile(noise, (len(players), 1, 1))
        self._owners = players.repeat(self._paths)
        self._hers = model.owner == self._owners[:, None]
        self._controls = np.tile(played.controls, (1, len(players), 1))
        sizes = rms(played.controls, (0, 1))
        self._units = np.where(sizes > 0, sizes, 1.0)
        # `[n, k, K]`: where each of a player's k entries lies among everyone's controls.
        self._places = model.grid.by_owner(np.eye(model.controls))[:, players].transpose(1, 2, 0)

    def gains(self) -> Array:
        """``[n, P]``. It is infinite where no minimum was found."""
        model = self._model
        penalty = self._penalty()

        def objective(change: Array) -> tuple[Array, Array]:
            costs, gradients = self._costs(change)
            return costs - lbfgs.dot(change, penalty), gradients - penalty

        far = model.far
        low, high = (
            self._own(np.clip((side - self._controls) / self._units, -far, far))
            for side in (model.low, model.high)
        )
        level = self._played.costs[:, self._players].T[:, None]
        jitter = Relaxation.jitter * self._setting.rng.standard_normal(penalty.shape)
        minima = [
            lbfgs.minimise(objective, start, low, high, None, level, Relaxation.iterations)[1]
            for start in (0 * jitter, np.clip(jitter, low, high))
        ]
        return (level - np.min([level, *minima], 0))[:, 0]

    def _own(self, values: Array) -> Array:
        """Their own entries of ``[steps, R, K]``, in the shape of a change."""
        values = values.reshape(len(values), len(self._players), self._paths, -1)
        own = values.transpose(1, 0, 3, 2)
        return (self._places[:, None] @ own).reshape(len(self._players), -1, self._paths)

    def _spread(self, change: Array) -> Array:
        """The inverse of `_own`, with zeros for the rivals."""
        change = change.reshape(len(change), self._model.steps, -1, self._paths)
        return (change.mT @ self._places[:, None]).swapaxes(0, 1).reshape(self._controls.shape)

    def _costs(self, change: Array) -> tuple[Array, Array]:
        """``[n, 1, P]``, and their gradients."""
        model = self._model
        setting = self._setting
        controls = self._controls + self._units * self._spread(change)

        def act(step: int, x: Array) -> Array:
            others = setting.policy[step](x) if setting.reacting else controls[step]
            return np.where(self._hers, controls[step], others)

        found = roll_out(model, Domain.everywhere(model), act, self._noise)
        own = np.eye(model.players)[self._owners]

        def seeds(step: int, adjoints: Array) -> Array:
            loadings = model.loadings(adjoints, self._noise[:, step])
            return np.hstack([adjoints, model.beta**step * own, loadings])

        end = model.beta**model.steps * model.terminal.gradient(0.0, found.states[-1], own)
        costs = found.costs[np.arange(len(own)), self._owners].reshape(-1, 1, self._paths)
        return costs, self._carried_back(found.states, found.controls, end, seeds)

    def _penalty(self) -> Array:
        model = self._model
        played = self._played
        rule = Rule.within(model, CostateVariate.most_nodes)
        no_costs = np.zeros((len(self._owners), model.players))

        def seeds(step: int, adjoints: Array) -> Array:
            nodes, weights = rule.draw(self._setting.rng, self._paths)
            noises = np.concatenate(
                [self._noise[None, : self._paths, step, : nodes.shape[2]], nodes]
            )
            ahead = model.advance(step, played.states[step], played.controls[step], noises)[0]
            guesses = self._setting.costates[step + 1](ahead)[:, :, self._players]
            guesses = np.nan_to_num(guesses, posinf=0, neginf=0) * model.beta ** (step + 1)
            guesses[1:] *= -weights[..., None, None]
            guesses = guesses.swapaxes(1, 2).reshape(len(noises), *adjoints.shape)
            guesses[0] += adjoints
            loadings = model.loadings(guesses, np.tile(noises, (1, len(self._players), 1)))
            return np.hstack([guesses.sum(0), no_costs, loadings.sum(0)])

        states = np.tile(played.states, (1, len(self._players), 1))
        return self._carried_back(states, self._controls, np.zeros(states[0].shape), seeds)

    def _carried_back(self, states: Array, controls: Array, adjoints: Array, seeds: Seeds) -> Array:
        """The gradients in a change, from the ``adjoints`` at the end."""
        model = self._model
        gradients = np.empty(controls.shape)
        for step in reversed(range(model.steps)):
            z = np.hstack([states[step], controls[step]])
            found = model.step.gradient(model.times[step], z, seeds(step, adjoints))
            adjoints, gradients[step] = np.split(found, [model.states], 1)
            if self._setting.reacting:
                rivals = np.where(self._hers, 0, gradients[step])[:, None]
                adjoints = (
                    adjoints + self._setting.policy[step].pull_back(states[step], rivals)[:, 0]
                )
        return self._own(gradients * self._units)
