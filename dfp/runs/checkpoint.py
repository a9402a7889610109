"""Everything that a run needs in order to go on."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dfp.arrays import Arrays, section
from dfp.verify.costs.evaluation import Evaluation

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["stage", "player", "cost", "change", "seconds"]


@dataclass(frozen=True)
class Verdict:
    """How play ended. The fields are those of `Solution`, with None for infinity."""

    status: str
    reason: str
    residuals: list[float | None]
    error_limit: float | None


@dataclass(frozen=True)
class Result(Evaluation, Verdict):
    """Both, with the ``seconds`` of each part of the run. One that was cut off has none."""

    seconds: dict[str, float] = field(default_factory=dict)
    hardware: str | None = None


class Archive(Mapping[int, Arrays]):
    """A mapping from the stage to everyone's weights, kept on disk to keep memory flat."""

    def __init__(self) -> None:
        self._files: dict[int, Path] = {}
        self._folder: Path | None = None

    def __setitem__(self, stage: int, weights: Arrays) -> None:
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="dfp-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._files[stage] = self._folder / f"{stage}.npz"
        np.savez(self._files[stage], **weights)

    def __getitem__(self, stage: int) -> Arrays:
        with np.load(self._files[stage], allow_pickle=False) as npz:
            return dict(npz)

    def __getstate__(self) -> dict[int, Arrays]:
        """The weights themselves, since the folder goes when this object does."""
        return dict(self)

    def __setstate__(self, stages: dict[int, Arrays]) -> None:
        self._files = {}
        self._folder = None
        for stage, weights in stages.items():
            self[stage] = weights

    def __iter__(self) -> Iterator[int]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)


@dataclass
class Checkpoint:
    """A run after its last finished stage. ``result`` is set once play has ended.

    ``method`` is that of the solver whose weights and state these are.
    """

    settings: dict[str, Any]
    history: list[dict[str, Any]] = field(default_factory=list)
    weights: Arrays = field(default_factory=dict)
    state: Arrays = field(default_factory=dict)
    past: Archive = field(default_factory=Archive)
    result: Result | None = None
    method: str = "direct"  # which is what format 5 calls a run before its first stage

    @property
    def stage(self) -> int:
        return self.history[-1]["stage"] if self.history else 0

    @property
    def solver_state(self) -> Arrays:
        return section("solver", self.state)

    def frame(self) -> "pd.DataFrame":
        """The history as a table."""
        import pandas as pd

        return pd.DataFrame(self.history, columns=COLUMNS).astype({"change": float})
