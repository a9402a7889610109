"""The general asymmetric linear-quadratic game, solved by coupled Riccati recursions."""

from typing import Any

import numpy as np
from keras import ops

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.games.builtin import BuiltIn
from dfp.problem.game import initial_states
from dfp.problem.grid import Grid
from dfp.problem.labels import start_in_order
from dfp.problem.options import information_named


class LinearQuadratic(BuiltIn):
    """With everyone's states stacked in X (size N d) and controls in U (size N k)::

        dX   = (A X + B U) dt, plus sigma_i dW_i + common_i dW_0 for player i's part
        running cost_i  = X'Q_i X / 2 + U'R_i U / 2 + U'S_i X
        terminal cost_i = X'G_i X / 2

    ``A`` is ``[N d, N d]`` and ``B`` ``[N d, N k]``. ``Q``, ``G``, ``R`` and ``S`` have a first
    axis over players. ``sigma`` is ``[N, d, m]``, and ``common`` broadcasts to it.
    """

    def __init__(
        self,
        x0: Any,
        *,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        G: Any,
        sigma: Any,
        S: Any = None,
        common: Any = 0.0,
        horizon: float = 1.0,
        names: Any = None,
    ) -> None:
        x0 = start_in_order(x0, names)
        n, d = initial_states(x0).shape
        k = max(1, checks.array("B", B).size // (n * d * n))
        m = max(1, checks.array("sigma", sigma).size // (n * d))
        given = {
            "A": (A, "[N d, N d]", (n * d, n * d)),
            "B": (B, "[N d, N k]", (n * d, n * k)),
            "Q": (Q, "[N, N d, N d]", (n, n * d, n * d)),
            "R": (R, "[N, N k, N k]", (n, n * k, n * k)),
            "G": (G, "[N, N d, N d]", (n, n * d, n * d)),
            "S": (
                np.zeros((n, n * k, n * d)) if S is None else S,
                "[N, N k, N d]",
                (n, n * k, n * d),
            ),
            "sigma": (sigma, "[N, d, m]", (n, d, m)),
            "common": (checks.array("common", common, (n, d, m)), "[N, d, m]", (n, d, m)),
        }
        p = {name: checks.shaped(name, *spec) for name, spec in given.items()}
        self._matrices = p
        self.parameters = p | {"x0": initial_states(x0), "horizon": horizon}
        motion = np.concatenate([p["A"], p["B"]], axis=1).T
        running = np.block([[p["Q"], p["S"].mT], [p["S"], p["R"]]])

        def stack(*parts: Tensor) -> Tensor:
            return ops.concatenate([ops.reshape(v, (-1, n * v.shape[2])) for v in parts], axis=1)

        def quadratic(z: Tensor, forms: Array) -> Tensor:
            images = ops.reshape(ops.matmul(z, np.concatenate(forms, 1)), (-1, n, z.shape[1]))
            return ops.sum(images * z[:, None], axis=2) / 2

        super().__init__(
            x0=x0,
            horizon=horizon,
            control_dim=k,
            noise_dim=m,
            drift=lambda t, x, a: ops.reshape(ops.matmul(stack(x, a), motion), (-1, n, d)),
            diffusion=lambda t, x, a: ops.zeros_like(x)[..., None] + p["sigma"],
            common_diffusion=lambda t, x, a: ops.zeros_like(x)[..., None] + p["common"],
            running_cost=lambda t, x, a: quadratic(stack(x, a), running),
            terminal_cost=lambda x: quadratic(stack(x), p["G"]),
            names=names,
        )

    @classmethod
    def random(
        cls, players: int = 3, d: int = 2, k: int = 2, m: int = 2, seed: int = 0
    ) -> "LinearQuadratic":
        """A convex game with unlike players, coupled dynamics and costs, and common noise."""
        rng = np.random.default_rng(seed)
        size = players * d

        def forms(each: int, own: float, shared: float) -> Array:
            roots = rng.normal(size=(players, players * each, players * each))
            mine = np.eye(players).repeat(each, 1) * rng.uniform(0.5, 1.5, (players, 1))
            return shared * roots @ roots.mT / (players * each) + own * mine[:, None] * np.eye(
                players * each
            )

        reach = 0.25 / np.sqrt(players) + 0.75 * np.kron(np.eye(players), np.ones((d, k)))
        return cls(
            rng.normal(size=(players, d)),
            A=rng.normal(size=(size, size)) * 0.5 / np.sqrt(size),
            B=rng.normal(size=reach.shape) * reach,
            Q=forms(d, 0.5, 0.5),
            R=forms(k, 1.0, 0.2),
            G=forms(d, 0.5, 0.5),
            sigma=rng.normal(size=(players, d, m)) * 0.4,
            common=rng.normal(size=(players, d, m)) * 0.2,
        )

    def gains(self, steps: int, information: str = "open-loop") -> Array:
        """``[steps, N k, N d]``: in the discretised game's equilibrium, U = gain @ X."""
        information = information_named(information)
        h = self.horizon / steps
        (A, B, Q, R, S, P) = (self._matrices[n].astype(float) for n in "ABQRSG")
        Q, R, P = ((form + form.mT) / 2 for form in (Q, R, P))
        F = np.eye(len(A)) + h * A
        B = h * B
        gains = []
        owner = np.arange(self.players).repeat(self.control_dim)
        row = np.arange(B.shape[1])
        for _ in range(steps):
            # Each player's first-order condition supplies the rows of her own controls.
            gain = -np.linalg.solve(
                (h * R + B.T @ P @ B)[owner, row], (h * S + B.T @ P @ F)[owner, row]
            )
            motion = F + B @ gain
            if information == "open-loop":
                P = h * (Q + S.mT @ gain) + F.T @ P @ motion
            else:
                P = h * (Q + S.mT @ gain + gain.T @ (S + R @ gain)) + motion.T @ P @ motion
            gains.append(gain)
        return np.array(gains[::-1])

    def equilibrium(self, noise: Array, information: str = "open-loop") -> Array:
        """The exact equilibrium controls of the discretised game, in open or closed loop."""
        grid = Grid(self, np.shape(noise)[1])
        p = self._matrices
        noise = grid.check_noise(noise)
        controls = []
        x = np.tile(self.x0.ravel(), (len(noise), 1))
        for step, gain in enumerate(self.gains(grid.steps, information)):
            controls.append(x @ gain.T)
            dw = noise[:, step, :, None]
            shock = (p["sigma"] * dw[:, 1:] + p["common"] * dw[:, :1]).sum(3)
            x = x + grid.dt * (x @ p["A"].T + controls[-1] @ p["B"].T) + shock.reshape(x.shape)
        return np.stack(controls, 1).reshape(len(noise), *grid.play_shape)
