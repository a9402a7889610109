"""Default solves of large nonlinear games. Each takes minutes."""

import pytest

import dfp
from tests.cases.many import (
    CLOSED,
    OPEN,
    Advertisers,
    Banks,
    Epidemic,
    Managers,
    Neighbours,
    QuietBanks,
    Radial,
    cubic_banks,
    worst,
)
from tests.helpers import known_limit, solve

pytestmark = pytest.mark.slow


def solved(case):
    solution = solve(case.game(), case.steps, training=dfp.Training(), information=case.information)
    error = case.error(solution)
    print(f"error {error:.3%}, limit {solution.error_limit:.3%}, by {solution.method}")
    return solution, error


@pytest.mark.parametrize(
    ("case", "target"),
    [
        *((Banks(24, loop, seed), 0.005) for loop in (OPEN, CLOSED) for seed in range(3)),
        *((Banks(50, CLOSED, seed), 0.01) for seed in range(3)),
        (Banks(41, sizes=(1, 25, 15)), 0.005),
        (Neighbours(30), 0.01),
        (Advertisers(final_worth=0.5), 0.005),
        (Advertisers(final_worth=0, seed=1), 0.005),
        (Radial(), 0.03),
        (Managers(typed=False), 0.005),
        pytest.param(
            Managers(typed=True),
            0.005,
            marks=pytest.mark.xfail(strict=True, reason="It is near, but its check is too noisy."),
        ),
    ],
    ids=lambda each: each if isinstance(each, float) else type(each).__name__,
)
def test_the_defaults_converge(case, target):
    solution, error = solved(case)
    assert solution.status == "converged"
    assert error < min(target, known_limit(solution))


def test_separate_policies_agree_with_a_shared_one():
    both = [solve(cubic_banks(symmetric), 40, information=CLOSED) for symmetric in (False, True)]
    assert [each.status for each in both] == ["converged"] * 2
    assert worst(*(each.simulate().controls[..., 0] for each in both)) < 0.015


@pytest.mark.xfail(
    strict=True, reason="So little noise does not show the errors in the rivals' slopes."
)
def test_the_limit_holds_with_little_noise():
    solution, error = solved(QuietBanks(9))
    assert error < known_limit(solution)


@pytest.fixture(scope="module")
def epidemic():
    return solved(Epidemic())


def test_no_region_gains_by_other_lockdowns(epidemic):
    assert epidemic[1] < 0.005


@pytest.mark.xfail(
    strict=True, reason="With so little noise, the regions' feedback keeps drifting."
)
def test_the_epidemic_converges(epidemic):
    assert epidemic[0].status == "converged"


def test_an_epidemic_with_quadratic_costs_converges():
    solution, gain = solved(Epidemic(regions=2, power=2))
    assert solution.status == "converged" and gain < 1e-4
