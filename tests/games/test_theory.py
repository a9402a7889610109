"""The inter-bank game's closed forms, and the other games' exact answers."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dfp
from dfp.core.rollout import replay
from dfp.experiments.examples import EXAMPLES
from dfp.games import InterBankTheory
from dfp.problem.grid import Grid
from tests.cases.oracles import brownian, tug_of_war, worst_error

# Computed independently of this package: eta(0), the first gain, and bank 1's three costs.
KNOWN = {
    5: (0.9568, 0.460829701, 0.363576496, [3.4562093, 3.49190583, 3.49398765]),
    10: (1.5420, 0.451709034, 0.391955625, [0.278073012, 0.287638638, 0.287756762]),
    24: (1.9995, 0.446670847, 0.412475582, [7.61196812, 7.82464482, 7.82612021]),
}


@pytest.mark.parametrize("n", KNOWN)
def test_the_papers_examples(n):
    factor, eta, gain, costs = KNOWN[n]
    theory, steps = InterBankTheory(EXAMPLES[n].x0), EXAMPLES[n].steps
    assert theory.convergence_factor() == pytest.approx(factor, abs=5e-5)
    assert theory.eta(0) == pytest.approx(eta, rel=1e-8)
    assert theory.gains(steps)[0] == pytest.approx(gain, rel=1e-8)
    ours = [theory.costs(steps, name)[0] for name in ("continuous", "grid", "discrete")]
    np.testing.assert_allclose(ours, costs, rtol=1e-7)


@pytest.mark.parametrize(
    ("n", "a", "q", "eps", "c"),
    [(4, 0.7, 0.6, 1.5, 2), (3, 0, 0, 0, 1), (3, 1, 1, 1, 0), (1, 0, 0, 1, 1), (5, 400, 0, 1, 1)],
)
def test_riccati_solutions_solve_their_equations(n, a, q, eps, c):
    theory, mu = InterBankTheory(np.arange(n), a, q, eps, c, horizon=2), 1 - 1 / n

    def slopes(t, y):
        K, eta, F = y
        kappa, gamma = a + q + mu * eta, a + mu * q + mu**2 * K
        return [
            2 * (a + mu * q) * K + mu**2 * K**2 - (eps - q**2),
            2 * (a + (1 - 1 / (2 * n)) * q) * eta + mu * eta**2 - (eps - q**2),
            F * (kappa + gamma) - K / n * (q + mu * eta),
        ]

    t = np.linspace(2, 0, 9)
    K, eta, F = solve_ivp(slopes, (2, 0), [c, c, 0], "Radau", t, rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose([theory.K(t), theory.eta(t), theory.F(t)], [K, eta, F], atol=1e-7)
    np.testing.assert_allclose(theory.gamma(t), a + mu * q + mu**2 * K, atol=1e-7)
    np.testing.assert_allclose(theory.kappa(t), a + q + mu * eta, atol=1e-7)
    assert np.isfinite(theory.convergence_factor())


@pytest.mark.parametrize("reference", ["grid", "discrete"])
def test_the_grids_error_is_first_order(reference):
    theory, steps = InterBankTheory([1, 5, 7], q=0.5, rho=0.3), np.array([20, 40, 80, 160])
    errors = [
        np.abs(theory.costs(s, reference) - theory.costs(s, "continuous")).max() for s in steps
    ]
    assert np.polyfit(np.log(1 / steps), np.log(errors), 1)[0] == pytest.approx(1, abs=0.03)


def test_exact_fictitious_play_contracts_within_the_theorems_rate():
    theory = InterBankTheory([1, 5, 7, 3, 8], q=0.2, c=0.5)
    errors = theory.fictitious_play(20, 8)
    assert errors[0] > 0.02
    assert errors[-1] < 1e-8
    assert (errors[1:] / errors[:-1] < theory.convergence_factor() ** 0.5).all()


@pytest.mark.parametrize("information", ["open-loop", "closed-loop"])
def test_two_derivations_of_the_interbank_equilibrium_agree(information):
    market = dict(x0=[1, 5, 7, 3], q=0.5, rho=0.6, a=0.3)
    plain, general = dfp.games.InterBank(**market), dfp.games.MajorBank(share=0.25, **market)
    noise = brownian(plain, 7, 50)
    ours, theirs = (game.equilibrium(noise, information) for game in (plain, general))
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


MARKET = dict(x0=[0, 0.5], mu=[0.1, 0.2], nu=[0.2, 0.3], sigma=[0.2, 0.1], theta=[0.3, 0.8])


@pytest.mark.parametrize(
    "game",
    [
        dfp.games.LinearQuadratic.random(seed=1),
        dfp.games.MajorBank([0, 1, 3], q=0.5, rho=0.4),
        dfp.games.Graph([0, 1, 3, -1]),
        dfp.games.Cournot(),
        dfp.games.CARAPortfolio(delta=[1, 2], **MARKET),
        dfp.games.CRRAPortfolio(delta=[0.5, 2], **MARKET),
        dfp.games.CRRAPortfolio(delta=[1, 0.7], **MARKET),
    ],
    ids=lambda game: type(game).__name__,
)
def test_nobody_gains_by_scaling_her_exact_control(game):
    noise = brownian(game, 2, 200_000).astype("float32")
    noise = np.concatenate([noise, -noise])
    exact = game.equilibrium(noise).astype("float32")
    for player in range(2):
        costs = []
        for scale in (0.9, 1, 1.1):
            play = exact.copy()
            play[:, :, player] *= scale
            grid = Grid(game, 2)
            paths = replay(grid, grid.flat_noise(noise), grid.check_play("play", play, len(noise)))
            costs.append(paths.costs[:, player].mean(dtype=float))
        bend, slope, _ = np.polyfit([-0.1, 0, 0.1], costs, 2)
        assert bend > 0
        assert abs(slope / (2 * bend)) < 0.015


def test_feedback_gains_are_best_responses_to_each_other():
    game, steps = tug_of_war(), 5
    gains, p, h = game.gains(steps, "closed-loop"), game.parameters, 1 / steps
    for i in range(2):  # an ordinary regulator, with the other's feedback folded into the dynamics
        value, b = p["G"][i], h * p["B"][:, [i]]
        for gain in gains[::-1]:
            motion = np.eye(2) + h * p["B"][:, [1 - i]] @ gain[[1 - i]]
            own = -b.T @ value @ motion / (h + b.T @ value @ b)
            np.testing.assert_allclose(own[0], gain[i], rtol=1e-5)
            value = h * p["Q"][i] + motion.T @ value @ (motion + b @ own)
    noise = brownian(game, steps)
    assert worst_error(game.equilibrium(noise), game.equilibrium(noise, "closed-loop")) > 0.2
