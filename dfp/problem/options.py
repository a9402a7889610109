"""What is played (`Play`) and how a best response is learned (`Training`)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from dfp import checks
from dfp.methods import METHODS

INFORMATION = ("open-loop", "closed-loop")


def information_named(name: Any) -> str:
    """The information structure that goes by ``name``, in any of its usual spellings."""
    if isinstance(name, str):
        spelt = name.lower().replace("_", "-").replace(" ", "-").replace("feedback", "closed-loop")
        name = spelt if spelt in INFORMATION else name
    return checks.choice("information", name, INFORMATION)


class Solved:
    """The base of `Solution`, by which `Play` knows one."""


@dataclass(frozen=True, kw_only=True)
class Play:
    """The rules of fictitious play.

    Args:
        information: ``"open-loop"``: controls are functions of the past noise.
            ``"closed-loop"``: they are functions of time and everyone's state.
        belief: What a player answers: the ``"last"`` stage's play, the ``"average"`` of all
            stages, or a function of the number n of stages played. It returns n non-negative
            weights for stages 1 to n, or n + 1 with the initial belief's first.
        order: ``"simultaneous"``, or ``"alternating"`` to answer the newest play in turn.
        initial: The initial belief: a number or an array broadcast to ``[steps, N, k]``, or a
            policy. In open loop a policy maps noise to ``[P, steps, N, k]``; in closed loop
            it maps ``(t, x)`` to ``[P, N, k]`` with ``keras.ops``. Or the `Solution` of a game
            with the same shapes, on any grid, for a warm start.
        tolerance: The paper's rule: every cost must change by less than this, relatively.
        accuracy: Training goes on until each control is this close to a best response (in
            relative L2 distance), or until more training no longer helps. Above 0.02, it is
            also the distance from an equilibrium that ``"converged"`` promises.
        max_stages: The stage limit. None means 100, or 10 under ``Training.paper()``.
        damping: Under the direct method, if answers to the last stage's play oscillate, move
            only part of the way to each best response.
        max_seconds: Stop once `solve` has run this long, also inside a stage. The check and the
            costs that follow shrink to fit.
    """

    information: str = "open-loop"
    belief: str | Callable[[int], Any] = "last"
    order: str = "simultaneous"
    initial: Any = 0.0
    tolerance: float = 1e-3
    accuracy: float = 1e-3
    max_stages: int | None = None
    damping: bool = True
    max_seconds: float | None = None

    # A converged answer is shown to be this near an equilibrium, unless ``accuracy`` is higher.
    _usual_promise = 0.02

    def __post_init__(self) -> None:
        _set(self, "information", information_named(self.information))
        checks.choice("order", self.order, ("simultaneous", "alternating"))
        if not callable(self.belief) and not (
            isinstance(self.belief, str) and self.belief in ("last", "average")
        ):
            expected = "'last', 'average' or a function from the stage to weights"
            raise ValueError(checks.complaint("belief", expected, self.belief))
        if self.initial is None:
            _set(self, "initial", 0.0)
        if not callable(self.initial) and not isinstance(self.initial, Solved):
            checks.array("initial", self.initial)
        _set(self, "tolerance", checks.number("tolerance", self.tolerance, low=0))
        _set(self, "accuracy", checks.number("accuracy", self.accuracy, 1e-5, 0.05))
        if self.max_stages is not None:
            _set(self, "max_stages", checks.integer("max_stages", self.max_stages))
        if checks.is_infinite(self.max_seconds):
            _set(self, "max_seconds", None)
        if self.max_seconds is not None:
            _set(self, "max_seconds", checks.positive("max_seconds", self.max_seconds))
        _set(self, "damping", checks.flag("damping", self.damping))

    @property
    def _promise(self) -> float:
        """The distance from an equilibrium that ``"converged"`` vouches for."""
        return max(self._usual_promise, self.accuracy)


@dataclass(frozen=True, kw_only=True)
class Training:
    """How a best response is learned. None means "chosen from the problem's size".

    Args:
        method: ``"direct"`` descends on each player's cost over whole paths, as in the paper.
            ``"deep"`` trains a network on the time and the state, for large nonlinear games.
            ``"backward"`` solves one step at a time, from the last. ``"newton"`` solves an
            open-loop game without noise as one system of equations. ``"auto"`` chooses.
        engine: ``"fused"`` trains a device's players stacked; ``"keras"`` trains through one
            functional model per player.
        network: ``"feedforward"`` (a subnet per step), ``"gru"`` or ``"lstm"``.
        preset: The ``"fast"`` recipe, or the ``"paper"``'s. Use `Training.paper` to get the
            published sizes as well.
        widths: Hidden layer sizes. A recurrent network has one. In a sweep, their sum is the most
            neurons of a fit.
        batch_size: Paths per optimiser step of the direct or the deep method.
        learning_rate: The rate of those methods' optimiser; under ``"fast"``, the highest it takes.
        iterations: Optimiser steps per stage under ``"fast"``. In a sweep, the steps on the
            neurons that a fit takes over from another.
        paths: Train on one fixed set of this many paths, rather than on fresh ones. In a sweep,
            the number of states for each time step.
        epochs: The most epochs per stage under ``"paper"``.
        patience: Under ``"paper"``, epochs without a better validation cost before stopping.
            None trains for all ``epochs``, and keeps the last.
        evaluation_paths: Fresh paths behind the reported costs.
        memory_limit: In GiB. A problem estimated to need more is refused.
        jit: Compile with XLA. If XLA fails, the run says so and goes on without it.
        particles: Those of a mean-field game's population, a power of two: by default 8,192, or 32
            on each path of a common noise.
    """

    method: str = "auto"
    engine: str = "fused"
    network: str = "feedforward"
    preset: str = "fast"
    widths: Sequence[int] | None = None
    batch_size: int | None = None
    learning_rate: float = 1e-2
    iterations: int | None = None
    paths: int | None = None
    epochs: int = 200
    patience: int | None = 5
    evaluation_paths: int = 2**17
    memory_limit: float = 8.0
    jit: bool = True
    particles: int | None = None

    def __post_init__(self) -> None:
        checks.choice("method", self.method, ("auto", *METHODS))
        checks.choice("engine", self.engine, ("fused", "keras"))
        checks.choice("network", self.network, ("feedforward", "gru", "lstm"))
        checks.choice("preset", self.preset, ("fast", "paper"))
        if self.method not in ("auto", "direct") and (option := self._direct_only):
            raise ValueError(
                checks.complaint("method", f"'direct' or 'auto' with {option}", self.method)
            )
        for name, minimum in (("batch_size", 2), ("iterations", 1), ("paths", 2), ("patience", 1)):
            if getattr(self, name) is not None:
                _set(self, name, checks.integer(name, getattr(self, name), minimum))
        for name, minimum in (("epochs", 1), ("evaluation_paths", 2)):
            _set(self, name, checks.integer(name, getattr(self, name), minimum))
        for name in ("learning_rate", "memory_limit"):
            _set(self, name, checks.positive(name, getattr(self, name)))
        _set(self, "jit", checks.flag("jit", self.jit))
        if self.particles is not None:
            count = checks.integer("particles", self.particles, 8)
            if count.bit_count() > 1:
                raise ValueError(checks.complaint("particles", "a power of two", self.particles))
            _set(self, "particles", count)
        if self.widths is not None:
            listed = isinstance(self.widths, Sequence) or getattr(self.widths, "ndim", 0) == 1
            if not listed or not len(self.widths):
                raise TypeError(checks.complaint("widths", "a list of layer sizes", self.widths))
            _set(self, "widths", tuple(checks.integer("widths", size) for size in self.widths))
            if self.network != "feedforward" and len(self.widths) > 1:
                expected = f"a single size for network={self.network!r}"
                raise ValueError(checks.complaint("widths", expected, self.widths))

    @property
    def _direct_only(self) -> str | None:
        """An option that only the direct method has, if one is set."""
        for name in ("preset", "engine", "network"):
            if getattr(self, name) != getattr(Training, name):
                return f"{name}={getattr(self, name)!r}"
        return None

    @classmethod
    def paper(cls, **changes: Any) -> "Training":
        """The published protocol, with any field changed by keyword."""
        published: dict[str, Any] = {
            "preset": "paper",
            "widths": (8, 8) if changes.get("network", "feedforward") == "feedforward" else None,
            "batch_size": 1024,
            "learning_rate": 1e-3,
            "paths": 2**16,
            "evaluation_paths": 10**6,
        }
        return cls(**(published | changes))


def refuse_misplaced(function: str, keywords: Iterable[str]) -> None:
    """Refuse the first of some ``keywords`` that ``function`` lacks, and say where it belongs."""
    for name in keywords:
        homes = [kind.__name__ for kind in (Play, Training) if name in kind.__dataclass_fields__]
        cure = "".join(f" Write {kind.lower()}=dfp.{kind}({name}=...)." for kind in homes)
        raise TypeError(f"{function}() has no argument `{name}`.{cure}")


def _set(options: Play | Training, name: str, value: Any) -> None:
    object.__setattr__(options, name, value)
