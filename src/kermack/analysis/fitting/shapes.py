"""The shapes of a force of infection by age, and the catalytic model: a share exp(-INT force) escapes infection.

Invariant: no force is negative, at any parameters within their bounds.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError
from kermack.kernels.function import Function
from kermack.quadrature.chebyshev import gauss, spread

# Each part of a band is cut into panels that shrink towards its start, where a strong force acts. Both are arbitrary.
_PANELS = np.array([0, 4.0**-5, 4.0**-4, 4.0**-3, 4.0**-2, 0.25, 0.5, 0.75, 1])
_GAUSS_POINTS = 12


class Force(ABC):
    """A force of infection: a function of age."""

    def __call__(self, age: ArrayLike) -> Any:
        return self._values(check.array("age", age))[()]

    @property
    def breakpoints(self) -> tuple[float, ...]:
        """The ages at which it jumps."""
        return ()

    @abstractmethod
    def _values(self, ages: Array) -> Array: ...

    @abstractmethod
    def hazard_to(self, ages: Array) -> Array:
        """Its integral from 0 to each of a flat array of ages."""


@dataclass(frozen=True, eq=False)
class ByClass(Force):
    """Constant from each of `starts` to the next. Unlike `Steps`, it can hold a value that is unknown or infinite."""

    starts: Array
    values: Array

    @property
    def breakpoints(self) -> tuple[float, ...]:
        return tuple(self.starts.tolist())

    def _values(self, ages: Array) -> Array:
        return np.asarray(self.values[np.searchsorted(self.starts, ages, side="right") - 1])

    def hazard_to(self, ages: Array) -> Array:
        return np.clip(ages[:, None] - self.starts, 0, np.diff(self.starts, append=math.inf)) @ self.values


@dataclass(frozen=True)
class Farrington(Force):
    """(alpha a - gamma) exp(-beta a) + gamma: 0 at birth, a peak in childhood, and then the level gamma."""

    alpha: float
    beta: float
    gamma: float

    def _values(self, ages: Array) -> Array:
        return self.alpha * ages * np.exp(-self.beta * ages) - self.gamma * np.expm1(-self.beta * ages)

    def hazard_to(self, ages: Array) -> Array:
        hump = gammainc(2, self.beta * ages) / self.beta**2  # INT a exp(-beta a), which keeps its digits at small beta
        return self.alpha * hump + self.gamma * (-ages * np.expm1(-self.beta * ages) - self.beta * hump)


@dataclass(frozen=True, eq=False)
class Formula(Force):
    """The user's function of age and parameters, or 0 where that is negative. It is integrated up to `oldest`."""

    function: Callable[..., Any]
    parameters: Mapping[str, Any]
    oldest: float

    @property
    def breakpoints(self) -> tuple[float, ...]:
        return tuple(age for age in self._kernel.breakpoints if age < self.oldest)

    def signed(self, ages: Array) -> Array:
        return check.on_arrays("shape", lambda age: self.function(age, **self.parameters), ages)

    def _values(self, ages: Array) -> Array:
        return np.maximum(self.signed(ages), 0)

    def hazard_to(self, ages: Array) -> Array:
        oldest = float(ages.max())
        kernel = self._kernel if oldest <= self.oldest else Function(self._values, support=oldest)
        return np.asarray(kernel.cumulative(ages))

    @cached_property
    def _kernel(self) -> Function:
        try:
            return Function(self._values, support=self.oldest)
        except ModelError as error:
            raise ModelError(f"shape: {error}") from error.__cause__


def with_antibodies(force: Force, maternal: float, lower: Array, upper: Array) -> Array:
    """The share at each exact age, or its mean over each finite band. Everybody younger than `maternal` has them."""

    def at(ages: Array) -> Array:
        hazard = force.hazard_to(np.append(ages.ravel(), maternal))
        return np.where(ages < maternal, 1, -np.expm1(-np.maximum(hazard[:-1] - hazard[-1], 0)).reshape(ages.shape))

    shares, is_band = at(lower), upper > lower
    if is_band.any():
        lower, upper = lower[is_band], upper[is_band]
        cuts = np.unique(np.concatenate([lower, upper, [maternal, *force.breakpoints]]).clip(lower.min(), upper.max()))
        edges, (nodes, weights) = np.append(spread(cuts, _PANELS[:-1]), cuts[-1]), gauss(_GAUSS_POINTS)
        parts = (np.diff(edges) * (at(spread(edges, nodes)) @ weights)).reshape(len(cuts) - 1, -1).sum(axis=1)
        inside = (lower[:, None] <= cuts[:-1]) & (cuts[1:] <= upper[:, None])
        shares[is_band] = inside @ parts / (upper - lower)
    return shares
