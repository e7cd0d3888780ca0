"""The rightmost zeros of an analytic function that is real on the real axis, by the argument principle.

The turning of f around a rectangle counts the zeros inside it, and the secant method locates them. The left side
moves left until it takes in a zero off the real axis. Invariant: right of that side, as many are known as counted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError

_MOST_POINTS = 100_000
_MOST_FOR_A_WAVE, _MOST_WAVES = 3000, 100  # points and zeros, once the leading zero is known
_EIGHTHS = np.arange(1, 8) / 8
GRADING = 0.02  # where f allows it, the spacing of points is this share of their height


class Bounds(NamedTuple):
    """What is known of f to the right of some line."""

    height: float  # no zero has a larger |Im|
    spacing: float  # resolves f everywhere
    coarse: float = 0.0  # resolves f wherever it is below GRADING |Im|

    def ordinates(self, top: float, most: float = _MOST_POINTS) -> Array:
        """Heights from 0 to `top` that resolve f: evenly spaced, then in proportion, then evenly again."""
        start = min(self.spacing / GRADING, top)
        stop = min(max(self.coarse / GRADING, start), top)
        graded, even = math.log(stop / start) / GRADING, (top - stop) / max(self.coarse, self.spacing)
        if not graded + even <= most:
            raise _TooLongError
        return np.concatenate(
            [
                np.linspace(0, start, max(math.ceil(start / self.spacing), 16) + 1),
                start * np.exp(np.linspace(0, graded * GRADING, math.ceil(graded) + 1)[1:]),
                np.linspace(stop, top, math.ceil(even) + 1)[1:],
            ]
        )


@dataclass(frozen=True)
class Problem:
    f: Callable[[Array], Array]
    floor: float  # f is analytic to the right of this; at most 0
    right: float  # no zero lies to the right of this
    bounds: Callable[[float], Bounds]  # for the half plane right of a line
    ceiling: float = math.inf  # zeros with a larger |Im| are not wanted


class _OnContourError(Exception):
    """A zero lies on the path, to within rounding."""


class _TooLongError(Exception):
    """The path needs too many points."""


class _CrowdedError(Exception):
    """The rectangle holds more zeros than are worth locating."""


def rightmost(problem: Problem) -> tuple[Array, float]:
    """Every zero with Im >= 0 to the right of some line, rightmost first, and that line.

    The line is left of the imaginary axis if `floor` allows, and as far left as it takes to include a zero
    off the real axis, if one can be reached. It is right of the axis only to avoid a zero on it.
    """
    search = _Search(problem)
    height, spacing, _ = problem.bounds(0.0)
    try:
        search.polish_minima(*search.trace(search.upright(0.0, problem.bounds(0.0)), strict=False))
    except _TooLongError:
        raise ConvergenceError("the roots cannot be bounded: the time scales of the model are too far apart") from None
    waves = [root.real for root in search.roots if root.imag > 0]
    line = 1.1 * min(max(waves, default=0), 0) - spacing / (50 if waves else 2)
    done, crowded = math.inf, -math.inf
    for _ in range(80):
        # Towards the floor f may blow up, so the last stretch is worth its cost only while nothing is found.
        led = any(root.real > done for root in search.roots)
        line = max(line, problem.floor * (0.9 if led else 0.999))
        if line >= done:
            break
        try:
            # Zeros multiply quickly to the left, so a line that overshoots the first ones is drawn back.
            narrow = done == math.inf or done - line < 0.01 * abs(line)
            search.complete(
                line, _MOST_FOR_A_WAVE if led else _MOST_POINTS, _MOST_WAVES if led or not narrow else math.inf
            )
        except _CrowdedError:
            if led:
                break
            crowded, line = line, (line + done) / 2
            continue
        except _OnContourError:
            # At a floor of 0 the only way round a zero on the axis is to its right.
            line = 0.987 * line if line < 0 else max(10 * line, 1e-12 * height)
            continue
        except _TooLongError:
            if done == math.inf and line < -1e-3 * spacing:
                line /= 4
                continue
            break
        done = line
        if any(root.real > line and root.imag > 0 for root in search.roots):
            break
        line = max(2 * line, min((line + crowded) / 2, 1.005 * line))
    if done == math.inf:
        raise ConvergenceError("the roots could not be counted: the time scales of the model are too far apart")
    search.verify(done)
    return search.sorted(-abs(done)), done


class _Search:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.scale = problem, problem.bounds(0.0).spacing
        self.roots: list[complex] = []
        self.leftmost = -200 * self.scale  # further left f may overflow, so the secant method gives up there

    def sorted(self, line: float) -> Array:
        return np.array(sorted((root for root in self.roots if root.real > line), key=lambda root: -root.real), complex)

    def upright(self, x: float, bounds: Bounds, most: float = _MOST_POINTS) -> Array:
        """Points from x + i height down to x, closer together towards the real axis."""
        y = bounds.ordinates(bounds.height, most)[::-1]
        return x + 1j * np.concatenate([y[:-1], y[-2] * 0.6 ** np.arange(1, 25), [0]])

    def around(self, line: float, right: float, bounds: Bounds, most: float = _MOST_POINTS) -> tuple[Array, Array]:
        """f along the upper half of a rectangle. The lower half mirrors it, so each zero turns this by pi."""
        left = self.upright(line, bounds, most)
        across = np.linspace(right, line, 24)[1:-1] + 1j * bounds.height
        return self.trace(np.concatenate([right + 1j * np.linspace(0, bounds.height, 24), across, left]))

    def verify(self, line: float) -> None:
        """Check each zero by its residual, and their number on a larger rectangle with other points.

        The second count shows bounds that were too tight, and turns of f that fell between the first points.
        """
        roots = self.sorted(line)
        if roots.size:
            beside = roots + 1e-4 * (np.abs(roots) + 1e-3 * self.scale) * (1 + 1j)
            at, near = np.abs(self.problem.f(np.append(roots, beside))).reshape(2, -1)
            for root in roots[~(at <= 0.1 * near)][:1]:
                raise ConvergenceError(f"the root {root:.6g} does not solve the characteristic equation")
        height, spacing, coarse = self.problem.bounds(line)
        larger = Bounds(min(1.37 * height, self.problem.ceiling), 0.93 * spacing, 0.93 * coarse)
        try:
            values = self.around(line, 2 * self.problem.right, larger, 2 * _MOST_POINTS)[1]
        except (_OnContourError, _TooLongError):
            raise ConvergenceError(f"the number of roots right of {line:.3g} could not be confirmed") from None
        count = round(_turning(values) / math.pi)
        found = self.inside(complex(line, -height), complex(self.problem.right, height))
        if count != found:
            raise ConvergenceError(f"{found} roots were found right of {line:.3g}, but a second count gives {count}")

    def trace(self, w: Array, *, strict: bool = True) -> tuple[Array, Array]:
        """Add points to a path until log f changes little from each to the next."""
        values = self.problem.f(w)
        for _ in range(40):
            if strict and not np.isfinite(values).all():
                raise _TooLongError
            with np.errstate(all="ignore"):
                rough = ~(np.abs(np.log(values[1:] / values[:-1])) < 0.6)
            # Two zeros inside one segment can cancel at its ends, but not for its neighbours.
            rough[1:] |= rough[:-1].copy()
            rough[:-1] |= rough[1:].copy()
            at = np.flatnonzero(rough)
            if not at.size:
                break
            gaps = w[at + 1] - w[at]
            if np.any(np.abs(gaps) < 1e-14 * (np.abs(w[at]) + self.scale)):
                if strict:
                    raise _OnContourError
                break
            if len(w) + 7 * len(at) > 4 * _MOST_POINTS:
                raise _TooLongError
            new, places = (w[at, None] + gaps[:, None] * _EIGHTHS).ravel(), np.repeat(at + 1, 7)
            w, values = np.insert(w, places, new), np.insert(values, places, self.problem.f(new))
            if not strict:  # starting points for the secant method need no more
                break
        return w, values

    def polish_minima(self, w: Array, values: Array) -> None:
        size = np.concatenate([[np.inf], np.abs(values), [np.inf]])
        at = np.flatnonzero((size[1:-1] <= size[:-2]) & (size[1:-1] < size[2:]))
        at = at[np.argsort(size[at + 1])[:50]]
        beside = np.where(at > 0, at - 1, 1)
        self.polish(w[at], w[beside], values[at], values[beside])

    def polish(self, w: Array, previous: Array, value: Array, previous_value: Array) -> None:
        """The secant method from many starts at once. What it misses, the count will show."""
        top = 2 * np.abs(w).max(initial=0) + self.problem.right
        for _ in range(14):
            with np.errstate(all="ignore"):
                move = value * (w - previous) / (value - previous_value)
            new = w - move
            # A short step proves nothing if the point before was far off.
            size = np.abs(np.where(value == 0, w, new)) + 1e-4 * self.scale
            settled = (np.abs(move) <= 1e-11 * size) & (np.abs(w - previous) <= 1e-4 * size) | (value == 0)
            settled &= np.isfinite(size)
            if settled.any():
                # So does a step that stalls. At a zero, f is far smaller than it is close by.
                found = np.where(value == 0, w, new)[settled]
                at, beside = np.abs(self.problem.f(np.append(found, found + 1e-6 * size[settled]))).reshape(2, -1)
                for root in found[at <= 0.02 * beside].tolist():
                    self.add(root)
            going = ~settled & (new.real >= self.problem.floor * 0.9995) & (np.abs(new) < 2 * top)
            going &= new.real > self.leftmost
            if not going.any():
                return
            w, previous, previous_value = new[going], w[going], value[going]
            value = self.problem.f(w)

    def add(self, root: complex) -> None:
        near = 1e-8 * abs(root) + 1e-11 * self.scale
        root = complex(root.real, abs(root.imag) if abs(root.imag) > near else 0)
        if all(abs(root - other) > near for other in self.roots):
            self.roots.append(root)

    def inside(self, low: complex, high: complex) -> int:
        mirrored = [*self.roots, *(root.conjugate() for root in self.roots if root.imag)]
        return sum(low.real < z.real < high.real and low.imag < z.imag < high.imag for z in mirrored)

    def complete(self, line: float, most_points: int, most_zeros: float) -> None:
        """Find every zero to the right of `line`, within these limits."""
        bounds, right = self.problem.bounds(line), self.problem.right
        height, spacing, _ = bounds
        w, values = self.around(line, right, bounds, most_points)
        count = round(_turning(values) / math.pi)
        if count > most_zeros:
            raise _CrowdedError
        self.leftmost = min(self.leftmost, 1.1 * line)
        corners = complex(line, -height), complex(right, height)
        if self.inside(*corners) < count:
            self.polish_minima(w, values)
        if self.inside(*corners) < count:
            self.divide(complex(line, -0.0137 * min(height, spacing)), corners[1], bounds)
        if self.inside(*corners) != count:
            raise ConvergenceError(f"{count} roots were counted right of {line:.3g}, but {self.inside(*corners)} found")

    def divide(self, low: complex, high: complex, bounds: Bounds, count: int | None = None) -> None:
        count = self.count(low, high, bounds) if count is None else count
        centre, size = (low + high) / 2, high - low
        if self.inside(low, high) < count:
            w = centre + size * np.array([0, 0.3, -0.3, 0.01, 0.31, -0.31])
            values = self.problem.f(w)
            self.polish(w[:3], w[3:], values[:3], values[3:])
        if self.inside(low, high) >= count:
            return
        if abs(size) < 1e-6 * (abs(centre) + 1e-3 * self.scale):  # a multiple zero
            root = complex(centre.real, abs(centre.imag) * (abs(centre.imag) > abs(size)))
            self.roots += [root] * (count - self.inside(low, high))
            return
        for share in (0.47, 0.56, 0.39):
            cut = low + share * size
            wide = size.real > size.imag
            first = complex(cut.real, high.imag) if wide else complex(high.real, cut.imag)
            second = complex(cut.real, low.imag) if wide else complex(low.real, cut.imag)
            try:
                part = self.count(low, first, bounds)
            except _OnContourError:
                continue
            self.divide(low, first, bounds, part)
            self.divide(second, high, bounds, count - part)
            return

    def count(self, low: complex, high: complex, bounds: Bounds) -> int:
        width = high.real - low.real
        x = np.linspace(low.real, high.real, 8 + min(math.ceil(width / bounds.spacing), 200))
        if x[1] - x[0] > bounds.spacing:  # f varies most quickly at the left, and around 0
            offsets = np.geomspace(bounds.spacing / 10, width, 100)
            x = np.union1d(x, np.clip(np.concatenate([low.real + offsets, offsets, -offsets]), low.real, high.real))
            x = x[np.append(True, np.diff(x) > 1e-9 * np.abs(x[1:]))]
        y = bounds.ordinates(bounds.height)
        y = np.union1d(np.linspace(low.imag, high.imag, 8), y[(y > low.imag) & (y < high.imag)])
        sides = [x + 1j * low.imag, high.real + 1j * y, x[::-1] + 1j * high.imag, low.real + 1j * y[::-1]]
        path = np.concatenate([*(side[:-1] for side in sides), [low]])
        return round(_turning(self.trace(path)[1]) / (2 * math.pi))


def _turning(values: Array) -> float:
    return float(np.angle(values[1:] / values[:-1]).sum())
