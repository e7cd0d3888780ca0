"""Counting the zeros of an analytic function by the argument principle.

Around a closed path, the argument of f grows by 2 pi for each zero inside. The growth is summed from samples of f,
and the path is refined wherever log f changes quickly.

Invariant: on a path that is counted, log f changes by well under pi between neighbours, so the branch is not in doubt.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack._checks import Array

GRADING = 0.02  # where f allows it, the spacing of points is this share of their height; arbitrary
_LOG_CHANGE = 0.6  # the most between neighbours; arbitrary, but well under pi
_ROUNDING = 1e-14  # a segment of this relative length cannot be cut further in double precision

# How paths are sampled. All arbitrary: refinement adds the points that are missing.
MOST_POINTS = 100_000  # on one side, before refinement
_MOST_REFINED = 4 * MOST_POINTS
_MOST_REFINEMENTS = 40
_CUTS = np.arange(1, 8) / 8  # where a segment is cut to refine it
_FEWEST_LOW = 16  # intervals in the lowest, evenly spaced stretch of an upright side
_TOWARDS_AXIS = 0.6 ** np.arange(1, 25)  # shares of the lowest height, to resolve zeros near the real axis
_FAR_SIDE = 24  # points on the top and right sides, which are clear of all zeros
_FEWEST_ON_SIDE, _MOST_ACROSS = 8, 200  # evenly spaced points on a side of a smaller rectangle
_GRADED_ACROSS, _FINEST_ACROSS = 100, 10  # graded points on such a side, which start at a spacing over this
_DISTINCT = 1e-9  # points closer than this share of their size are merged


class Bounds(NamedTuple):
    """What is known of f to the right of some line."""

    height: float  # no zero has a larger |Im|
    spacing: float  # resolves f everywhere
    coarse: float = 0.0  # resolves f wherever it is below GRADING |Im|

    def ordinates(self, top: float, most: float = MOST_POINTS) -> Array:
        """Heights from 0 to `top` that resolve f: evenly spaced, then in proportion, then evenly again."""
        start = min(self.spacing / GRADING, top)
        stop = min(max(self.coarse / GRADING, start), top)
        graded, even = math.log(stop / start) / GRADING, (top - stop) / max(self.coarse, self.spacing)
        if not graded + even <= most:
            raise TooLongError
        return np.concatenate(
            [
                np.linspace(0, start, max(math.ceil(start / self.spacing), _FEWEST_LOW) + 1),
                start * np.exp(np.linspace(0, graded * GRADING, math.ceil(graded) + 1)[1:]),
                np.linspace(stop, top, math.ceil(even) + 1)[1:],
            ]
        )


class OnContourError(Exception):
    """A zero lies on the path, to within rounding."""


class TooLongError(Exception):
    """The path needs too many points."""


def upright(x: float, bounds: Bounds, most: float = MOST_POINTS) -> Array:
    """Points from x + i height down to x, closer together towards the real axis."""
    y = bounds.ordinates(bounds.height, most)[::-1]
    return x + 1j * np.concatenate([y[:-1], y[-2] * _TOWARDS_AXIS, [0]])


@dataclass(frozen=True)
class Contours:
    """The paths of one function. Distances near 0 are measured against `scale`."""

    f: Callable[[Array], Array]
    scale: float

    def around(self, line: float, right: float, bounds: Bounds, most: float = MOST_POINTS) -> tuple[Array, Array]:
        """f along the upper half of a rectangle. The lower half mirrors it, so each zero adds pi to arg f."""
        left = upright(line, bounds, most)
        across = np.linspace(right, line, _FAR_SIDE)[1:-1] + 1j * bounds.height
        return self.trace(np.concatenate([right + 1j * np.linspace(0, bounds.height, _FAR_SIDE), across, left]))

    def trace(self, w: Array, *, strict: bool = True) -> tuple[Array, Array]:
        """Add points to a path until log f changes little from each to the next. Returns the path, and f on it."""
        values = self.f(w)
        for _ in range(_MOST_REFINEMENTS):
            if strict and not np.isfinite(values).all():
                raise TooLongError
            with np.errstate(all="ignore"):
                rough = ~(np.abs(np.log(values[1:] / values[:-1])) < _LOG_CHANGE)
            # Two zeros inside one segment can cancel at its ends, but not for its neighbours.
            rough[1:] |= rough[:-1].copy()
            rough[:-1] |= rough[1:].copy()
            at = np.flatnonzero(rough)
            if not at.size:
                break
            gaps = w[at + 1] - w[at]
            if np.any(np.abs(gaps) < _ROUNDING * (np.abs(w[at]) + self.scale)):
                if strict:
                    raise OnContourError
                break
            if len(w) + len(_CUTS) * len(at) > _MOST_REFINED:
                raise TooLongError
            new, places = (w[at, None] + gaps[:, None] * _CUTS).ravel(), np.repeat(at + 1, len(_CUTS))
            w, values = np.insert(w, places, new), np.insert(values, places, self.f(new))
            if not strict:  # starting points for the secant method need no more
                break
        return w, values

    def count(self, low: complex, high: complex, bounds: Bounds) -> int:
        """The number of zeros in the rectangle with these corners."""
        width = high.real - low.real
        x = np.linspace(low.real, high.real, _FEWEST_ON_SIDE + min(math.ceil(width / bounds.spacing), _MOST_ACROSS))
        if x[1] - x[0] > bounds.spacing:  # f varies most quickly at the left, and around 0
            offsets = np.geomspace(bounds.spacing / _FINEST_ACROSS, width, _GRADED_ACROSS)
            x = np.union1d(x, np.clip(np.concatenate([low.real + offsets, offsets, -offsets]), low.real, high.real))
            x = x[np.append(True, np.diff(x) > _DISTINCT * np.abs(x[1:]))]
        y = bounds.ordinates(bounds.height)
        y = np.union1d(np.linspace(low.imag, high.imag, _FEWEST_ON_SIDE), y[(y > low.imag) & (y < high.imag)])
        sides = [x + 1j * low.imag, high.real + 1j * y, x[::-1] + 1j * high.imag, low.real + 1j * y[::-1]]
        path = np.concatenate([*(side[:-1] for side in sides), [low]])
        return round(_change_of_argument(self.trace(path)[1]) / (2 * math.pi))


def count_mirrored(values: Array) -> int:
    """The zeros inside a path that is symmetric about the real axis, from f along its upper half."""
    return round(_change_of_argument(values) / math.pi)


def _change_of_argument(values: Array) -> float:
    return float(np.angle(values[1:] / values[:-1]).sum())
