"""Which options suit each other and the game, and the errors for those that do not."""

import numpy as np

from dfp.problem.base import BaseGame
from dfp.problem.options import Play, Training


def unsharing(play: Play, training: Training) -> str | None:
    """An option under which like players cannot share a policy, if one is set."""
    return _changed(play, "order", "belief") or _direct(training)


def _changed(play: Play, *names: str) -> str | None:
    """The first of those options that is not at its default."""
    changed = (name for name in names if getattr(play, name) != getattr(Play, name))
    return next((f"{name}={getattr(play, name)!r}" for name in changed), None)


def _direct(training: Training) -> str | None:
    """An option that asks for the direct method."""
    return training._direct_only or ("method='direct'" if training.method == "direct" else None)


def beyond_direct(game: BaseGame) -> str | None:
    """A part of the game that the direct method cannot serve, if it has one."""
    parts = {
        "an infinite horizon": game.stationary,
        "a DiscreteGame": game.transition,
        "`bounds` that are a function": game.moving_bounds,
        "constraints": game.constrained,
    }
    return next((name for name, given in parts.items() if given), None)


def beyond_newton(game: BaseGame, play: Play, training: Training) -> str | None:
    """What rules out Newton's method, as far as is known without tracing the game."""
    if option := _changed(play, "information", "order", "belief"):
        return option
    if game.random_start:
        return "a random `x0`"
    if game.shocks:
        return "`shocks`"
    noisy = (name for name, v, _ in game.volatilities() if not callable(v) and np.any(v))
    return next((f"noise in `{name}`" for name in noisy), training._direct_only)


def refusal_of_newton(game: BaseGame, cause: str) -> ValueError:
    """For a ``cause`` that rules it out, where it was asked for or the game needs it."""
    if game.constrained:
        name = "constraints" if game.constraints else "terminal_constraints"
        return ValueError(
            f"`{name}` cannot be combined with {cause}: constraints need Newton's method, in open "
            "loop without noise. Use `bounds`, which may be a function of the state, or add a "
            "penalty to the costs."
        )
    return ValueError(
        f"`method` must be 'auto', 'backward' or 'direct' with {cause}: Newton's method solves "
        "for one open-loop path, with all players moving at once. Received: 'newton'"
    )


def refuse_combinations(game: BaseGame, play: Play, training: Training, planner: bool) -> None:
    """Raise a ValueError that names the option. With a ``planner``, the players cooperate."""
    if game.stationary:
        _refuse_for_stationary(play, training)
    if planner and (option := unsharing(play, training)):
        raise ValueError(
            f"{option} cannot be combined with `cooperate`: one planner sets all controls at "
            "once, by Newton's or the backward method. Use the default."
        )
    if game.constrained or training.method == "newton":
        other = f"method={training.method!r}" * (training.method not in ("auto", "newton"))
        if cause := beyond_newton(game, play, training) or other:
            raise refusal_of_newton(game, cause)
    if (feature := beyond_direct(game)) and (option := _direct(training)):
        raise ValueError(
            f"{option} cannot be combined with {feature}, for which the direct method has no "
            "gradient or no check. Use the default."
        )
    if play.information == "closed-loop":
        _refuse_for_feedback(training)


def _refuse_for_stationary(play: Play, training: Training) -> None:
    option = unsharing(play, training) or "method='newton'" * (training.method == "newton")
    if callable(play.initial) and play.information == "open-loop":
        option = option or "an open-loop policy as `initial`"
    if option:
        raise ValueError(
            f"{option} cannot be combined with an infinite horizon: only the backward method "
            "finds a stationary policy, with all players moving at once. Use the default."
        )


def _refuse_for_feedback(training: Training) -> None:
    if training.network != "feedforward":
        raise ValueError(
            f"network={training.network!r} cannot be combined with information='closed-loop': a "
            "feedback control is a function of (t, x) and has no memory. Use "
            "network='feedforward'."
        )
    if training.preset == "paper":
        raise ValueError(
            "preset='paper' cannot be combined with information='closed-loop': batch "
            "normalisation would make a player's reaction depend on other paths. "
            "Use preset='fast'."
        )
