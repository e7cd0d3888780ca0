"""The box of a fit's bounds, as a unit cube in which equal steps matter about equally."""

from collections.abc import Mapping

import numpy as np

from kermack._checks import Array

_LINEAR_BELOW = 1e-3  # a range from 0 is logarithmic down to this share of its top; arbitrary


class Space:
    """A parameter is on a log scale unless it can be negative."""

    def __init__(self, bounds: Mapping[str, tuple[float, float]], *, log_from_zero: bool = True) -> None:
        self.bounds, self.names = dict(bounds), tuple(bounds)
        self.low, self.high = np.array(list(bounds.values())).T
        self._is_log = self.low >= 0 if log_from_zero else self.low > 0
        self._origin = np.where(self.low > 0, self.low, _LINEAR_BELOW * (self.high - self.low))
        # The length of each side: in e-folds on a log scale, and otherwise 1.
        self.lengths = np.where(self._is_log, np.log1p((self.high - self.low) / self._origin), 1.0)

    def values(self, u: Array) -> Array:
        """The parameters at points of the cube. Its faces give the bounds exactly."""
        above = np.where(self._is_log, self._origin * np.expm1(u * self.lengths), u * (self.high - self.low))
        return np.where(u >= 1, self.high, np.minimum(self.low + above, self.high))

    def place(self, values: Array) -> Array:
        """The inverse of `values`."""
        above = values - self.low
        u = np.where(self._is_log, np.log1p(above / self._origin) / self.lengths, above / (self.high - self.low))
        return np.clip(u, 0, 1)

    def named(self, u: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(u).tolist(), strict=True))

    def describe(self, u: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.named(u).items())
