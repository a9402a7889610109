"""The control variate for the costs under a `DiscreteGame`'s shocks.

With c(w) the shocks less their exact means, L the regression of the next state on c, and m the next
state at the shocks' centres, a step's term is::

    Y(m) . L c(w)

The past fixes m, and Y and L come from pilot paths. So its mean is zero for any shocks.
"""

from collections.abc import Iterator

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.policies.feedback import regress
from dfp.verify.costs.martingale import Martingale
from dfp.verify.costs.views import forms


class ShockMartingale(Martingale):
    def __init__(self, model: Model, noise: Array, played: Paths, logs: Array) -> None:
        self.model = model
        self._logs = logs
        self._loadings = list[Array]()
        for step in range(model.steps):
            mean = self._step(step, played.states[step], played.controls[step])[1]
            surprise = (played.states[step + 1] - mean) / self._stretch(mean)
            self._loadings.append(regress(self._centred(noise[:, step]), surprise)["linear"])
        super().__init__(model, noise, played, logs)

    def _centred(self, noise: Array) -> Array:
        return self.model.game.shocks.centred(self.model.grid.increments(noise))

    def _costates(self, step: int, x: Array, play: Array, noise: Array) -> Iterator[Array]:
        model = self.model
        later = self._guesses[step + 1]
        z = self._step(step, x, play)[0]
        t = model.times[step]
        point = np.hstack([z, model.grid.increments(noise)])
        through_policy = self._through_policy(x, play)
        following = model.shocked.value(t, point)
        features = later.features(self._inputs(following))
        weights = later.weights
        for player in range(model.players):
            seed = model.beta * features @ weights[:, player] / self._stretch(following)
            found = model.shocked.gradient(t, point, seed)[:, : z.shape[1]]
            found += model.step.gradient(t, z, np.eye(model.step.outputs)[model.states + player])
            yield found[:, : model.states] + through_policy(found[:, model.states :])

    def _surprise(self, step: int, x: Array, play: Array, noise: Array) -> Array:
        guess = self._guesses[step + 1]
        surprise = self._centred(noise) @ self._loadings[step].T
        features = guess.features(self._inputs(self._step(step, x, play)[1]))
        return forms(guess.weights, features, surprise)
