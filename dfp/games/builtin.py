"""The base of the built-in games."""

from typing import Any

from dfp import checks
from dfp.problem.game import Game


class BuiltIn(Game):
    """A game that a run folder rebuilds from its ``parameters``, so it must not change once made.

    A user's subclass is not rebuilt, and may change.
    """

    parameters: dict[str, Any]

    def __init__(self, **arguments: Any) -> None:
        if self._rebuilt:  # its reference answers run back from a last period
            checks.positive("horizon", arguments["horizon"])
        super().__init__(**arguments)
        self.x0.flags.writeable = not self._rebuilt

    @property
    def _rebuilt(self) -> bool:
        return type(self).__module__.startswith("dfp.games.")

    def __setattr__(self, name: str, value: Any) -> None:
        made = "symmetric" in vars(self)  # which `Game` sets last
        if made and self._rebuilt and name not in ("names", "symmetric"):
            kind = type(self).__name__
            raise AttributeError(
                f"`{name}` cannot be set: a built-in game does not change once it is made. Make "
                f"another, as in {kind}(..., {name}=...)."
            )
        super().__setattr__(name, value)
