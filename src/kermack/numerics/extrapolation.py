"""Richardson extrapolation to a step of 0, in Romberg's tableau, for any named arrays.

If a result at the step h has the error a h^p + b h^q + ..., the results at h and h / 2 combine into one without the
term in h^p. Two such combinations remove h^q, and so on. Each halving of the step adds a row to the tableau.

Invariant: entry k of a row is free of the first k powers of the step. Only the last row is kept.
"""

import math
from collections.abc import Callable, Sequence

from kermack._checks import Array

Arrays = dict[str, Array]

_MOST_GAIN = 16  # a halving is trusted to cut the error by no more than this, the gain of a fourth-order method
_ROUNDING = 1e-14  # added to every estimate, since results that agree exactly still have their rounding


class Richardson:
    """The tableau of results at the steps h, h / 2, h / 4, ...

    Args:
        powers: The powers of the step in the error, in rising order.
        distance: The relative difference between a newer result and an older one.

    Attributes:
        change: The distance between the last two extrapolated results. It is infinite until there are two.
        error: The estimated error of `best`. It is infinite until there are three results.
    """

    def __init__(self, powers: Sequence[float], distance: Callable[[Arrays, Arrays], float]) -> None:
        self._powers, self._distance = powers, distance
        self._row: list[Arrays] = []
        self.change = self.error = math.inf

    @property
    def finest(self) -> Arrays:
        """The last result that was added, as it was given."""
        return self._row[0]

    @property
    def best(self) -> Arrays:
        """The most extrapolated result."""
        return self._row[-1]

    def add(self, result: Arrays) -> None:
        """Add the result at half the last step, on the same points as the others. It is kept, and not copied."""
        row = [result]
        for power, coarse in zip(self._powers, self._row, strict=False):
            row.append({name: fine + (fine - coarse[name]) / (2**power - 1) for name, fine in row[-1].items()})
        if self._row:
            previous_change, self.change = self.change, self._distance(row[-1], self.best)
            # A jump between nodes makes the error erratic, and two results may then agree by chance.
            self.error = max(self.change, previous_change / _MOST_GAIN) + _ROUNDING
        self._row = row
