"""Games whose numbers can be drawn afresh, each with an answer found without dfp."""

from dataclasses import dataclass, fields, replace

import numpy as np

import dfp


@dataclass(frozen=True)
class Drawable:
    """A subclass has ``game()`` and ``error(solution)``. A draw changes what is ``varied``.

    ``limit`` is the error that a default solve must keep within.
    """

    information, limit = "open-loop", 1e-4
    varied = ()

    def drawn(self, seed):
        """Each number changed by up to a half. Seed 0 keeps them all."""
        rng, changes = np.random.default_rng(seed), {}
        for field in fields(self):
            if seed and field.name in self.varied:
                value = np.array(getattr(self, field.name))
                changes[field.name] = (value * rng.uniform(0.5, 1.5, value.shape))[()]
        return replace(self, **changes)


def relative_error(found, exact):
    """The worst player's, for controls ``[..., N, k]``."""
    found, exact = (np.reshape(v, (-1, *np.shape(exact)[-2:])) for v in (found, exact))
    misses, sizes = ((v**2).sum((0, 2)) for v in (found - exact, exact))
    return float(np.sqrt(misses / np.where(misses > 0, sizes, 1)).max())


def in_other_units(game, state=1e3, control=1e-2, cost=1e4):
    """The same game, with each of those multiplied by a factor."""

    def scaled(function, factor):
        if not callable(function):
            return function if function is None else function * factor
        return lambda t, x, a: function(t, x / state, a / control) * factor

    draw = game.random_start and (lambda rng, paths: state * game.random_start._draw(rng, paths))
    parts = dict(
        x0=draw or state * game.x0,
        horizon=game.horizon,
        discount=game.discount,
        drift=scaled(game.drift, state),
        running_cost=scaled(game.running_cost, cost),
        terminal_cost=game.terminal_cost and (lambda x: cost * game.terminal_cost(x / state)),
        bounds=game.bounds and tuple(control * side for side in game.bounds),
        **{name: scaled(weight, state) for name, weight, _ in game.volatilities()},
    )
    if game.owned:
        return dfp.Game(control_dim=game.control_dim, noise_dim=game.noise_dim, **parts)
    return dfp.JointGame(control_dims=game.control_dims, **parts)


class InFirstUnits:
    """A solution of `in_other_units`, with its play converted back."""

    def __init__(self, solution, state=1e3, control=1e-2):
        self.game, self._solution, self._factors = solution.game, solution, (state, control)

    def simulate(self, *noise, **options):
        paths, (state, control) = self._solution.simulate(*noise, **options), self._factors
        return replace(paths, states=paths.states / state, controls=paths.controls / control)
