"""How the kept runs of the newest formats were made."""

import dfp
from tests.cases.many import Banks
from tests.cases.mean_field import CrowdedTrade
from tests.cases.oracles import nonlinear_game
from tests.cases.traps import chain
from tests.helpers import solve

FORMAT_6 = ("thresholds", "warm")


def format_6_run(name, out, stages):
    """One has a regime that thresholds switch, and one a warm start. Without stages it is read."""
    if name == "thresholds":
        game, steps = chain([[0.9, 0.1], [0.3, 0.7]], [1, 10], periods=2)[0], None
    else:
        game, steps = nonlinear_game("quartic"), 3
    if not stages:
        return dfp.load(out, game)
    initial = solve(game, 2, max_stages=1) if name == "warm" else 0.0
    return solve(game, steps, out=out, max_stages=stages, initial=initial)


def format_7_run(out, stages):
    """The deep method, on two like banks and a third. Without stages it is read."""
    game = Banks(3, steps=3, sizes=(2, 1)).game()
    if not stages:
        return dfp.load(out, game)
    training = dfp.Training(
        method="deep", iterations=75, widths=(16,), learning_rate=0.03, jit=False
    )
    options = dict(information="closed-loop", accuracy=0.01, max_stages=stages)
    return solve(game, 3, out=out, training=training, **options)


def format_7_mean_field(out, stages):
    """A population that sweeps answer. Without stages it is read."""
    game = CrowdedTrade(steps=3).game()
    if not stages:
        return dfp.load(out, game)
    return solve(game, 3, out=out, training=dfp.Training(particles=64), max_stages=stages)
