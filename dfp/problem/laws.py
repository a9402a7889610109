"""Reads SciPy's distributions of one number, whichever of its interfaces they have."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array

# The laws whose draws SciPy wraps onto a circle, with the angle at which that begins.
CIRCLES = {"vonmises": -math.pi, "vonmises_line": -math.pi, "wrapcauchy": 0.0}


@dataclass(frozen=True)
class Renamed:
    """One of SciPy's newer objects, such as ``stats.Normal``, with a frozen law's methods."""

    law: Any

    names = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "var": "variance"}
    kept = ("cdf", "pmf", "mean", "support")

    def __getattr__(self, name: str) -> Any:
        if name not in (*self.names, *self.kept):
            raise AttributeError(name)
        return getattr(self.law, self.names.get(name, name))

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self.law.sample(size, rng=random_state)


def frozen(name: str, given: Any) -> Any:
    """The user's law, with the methods of a frozen one. Errors call it ``name``."""
    expected = "a frozen scipy.stats distribution of one number, such as scipy.stats.norm(0, 1)"
    law = Renamed(given) if hasattr(given, "icdf") else given
    if hasattr(law, "rvs") and not hasattr(law, "ppf"):
        expected += (
            ". For correlated shocks, list independent ones and mix them in `transition`, as in "
            "ops.matmul(shock, np.linalg.cholesky(covariance).T)"
        )
    try:
        with np.errstate(invalid="ignore"):
            median = np.array(law.ppf(0.5), float)
            ends = np.array(law.support(), float)
    except (AttributeError, TypeError):
        raise TypeError(checks.complaint(name, expected, given)) from None
    if not median.ndim and np.isfinite(median) and not np.isnan(ends).any():
        return law
    with contextlib.suppress(ValueError):  # with a scale of zero, SciPy can only draw
        draws = law.rvs(size=(2,), random_state=np.random.default_rng(0))
        if not median.ndim and draws[0] == draws[1]:
            from scipy.stats import rv_discrete

            return rv_discrete(values=(draws[:1], [1.0]))
    raise ValueError(checks.complaint(name, f"{expected}, with valid parameters", given))


def is_discrete(law: Any) -> bool:
    """The newer objects all have a ``pmf``, which is zero if they are continuous."""
    if isinstance(law, Renamed) and hasattr(law, "pmf"):
        return bool(law.pmf(law.ppf(0.5)) > 0)
    return hasattr(law, "pmf")


def has_quantiles(law: Any) -> bool:
    """Whether a continuous law has a formula for them, where SciPy's base class would search."""
    from scipy.stats import rv_continuous

    kind = type(getattr(law, "dist", law))
    return getattr(kind, "_ppf", None) is not getattr(rv_continuous, "_ppf", False)


def circle_of(law: Any) -> float | None:
    """The least angle that it draws, if it is wrapped."""
    return CIRCLES.get(getattr(getattr(law, "dist", None), "name", ""))
