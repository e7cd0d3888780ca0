"""The share of cases still infected, by age of infection. Unlike a kernel, it need not be integrable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ConvergenceError, ModelError, warn
from kermack.kernels.base import Kernel
from kermack.kernels.function import Function, as_kernel, is_distribution
from kermack.quadrature.chebyshev import gauss

_ROUNDING = 1e-12  # of a share such as 1 - cumulative
_ABOUT_ONE = 1e-6  # arbitrary
_GAUSS_POINTS = 12  # arbitrary: on each piece between knots


@dataclass(frozen=True)
class _Damped:
    """f / (1 + t)^2, which is integrable if f is bounded, and has the same jumps and kinks."""

    f: Callable[..., Any]

    def __call__(self, t: Array) -> Array:
        values = check.on_arrays("the share", self.f, np.asarray(t, dtype=float))
        return np.where((values < 0) & (values > -_ROUNDING), 0, values) / (1 + t) ** 2


class LastingShare(Kernel):
    """A bounded function of age, with what a convolution over a finite time needs of a kernel."""

    integral = mean = np.inf

    def __init__(self, name: str, f: Callable[..., Any]) -> None:
        self._damped = as_kernel(name, _Damped(f))

    @property
    def breakpoints(self) -> tuple[float, ...]:
        return self._damped.breakpoints

    @property
    def _knots(self) -> Array:
        return self._damped._knots

    def _density(self, t: Array) -> Array:
        return self._damped._density(t) * (1 + t) ** 2

    def _cumulative(self, t: Array) -> Array:
        """The integral from 0 to each t, by composite Gauss-Legendre quadrature."""
        edges = np.union1d(self._knots[self._knots < t.max(initial=0)], np.append(t, 0))
        (x, w), widths = gauss(_GAUSS_POINTS), np.diff(edges)
        values = self._density((edges[:-1, None] + widths[:, None] * x).ravel()).reshape(-1, len(x))
        return np.append(0, np.cumsum(widths * (values @ w)))[np.searchsorted(edges, t)]

    def __repr__(self) -> str:
        return "a share that does not fall to 0"


def as_lasting(name: str, given: Any) -> Kernel:
    """`as_kernel`, which also takes a function that never reaches 0."""
    try:
        return as_kernel(name, given)
    except (ModelError, ConvergenceError):
        if not callable(given) or isinstance(given, Kernel) or is_distribution(given):
            raise
    return LastingShare(name, given)


def as_share(name: str, given: Any) -> Kernel:
    """Whatever stands for a share, as a kernel. A density is refused, and a function that may be one is warned of."""
    share = as_lasting(name, given)
    start = float(share(0.0))
    remedy = (
        "For the share still infected when the infectious period has the density k, give k.survival (or a SciPy "
        "distribution's sf; in a scenario, { survival_of = k }): for an exponential period that is exp(-rate * t)."
    )
    if abs(start - 1) > _ABOUT_ONE and (is_distribution(given) or abs(share.integral - 1) < _ABOUT_ONE):
        if type(share) is not Function:
            raise ModelError(f"{name} is a density, which starts at {start:.4g}, and not a share of cases. {remedy}")
        warn(f"{name} looks like a density: it starts at {start:.4g} and its integral is 1. {remedy}")
    elif (highest := max(start, share._density(share._knots).max())) > 1 + _ABOUT_ONE:
        warn(f"{name} reaches {highest:.4g}, but a share of cases is at most 1. {remedy}")
    return share
