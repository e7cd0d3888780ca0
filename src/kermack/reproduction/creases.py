"""Edge detection by bisection: where a function of two ages jumps or has a kink.

Such rough points are sought at fixed ages, and along lines a - s = constant, which are called creases.
The rate is scanned along lines on which one age is fixed. Each line is split at the rough points known so far,
and its segments are bisected until a polynomial fits them. A short segment that none fits holds a new rough
point. On a neighbouring line that point either stays at its age, or moves along, and is then on a crease.

Invariant: the scan records a rough point only when it has seen it on two lines.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from kermack._checks import EPS, Array
from kermack.quadrature.chebyshev import merge_edges, polynomials, rule, spread
from kermack.quadrature.resolve import rough_bracket, shortest_decimal
from kermack.reproduction.processes import Transmission, rate_of

IRRATIONAL = (5**0.5 - 1) / 2  # keeps probes off the round ages where formulas change
APART = 1e-9  # of the age range: rough points closer than this are one, as no kink can be placed much better

_BATCHES = (1, 2, 4, 9, 32)  # of lines in each direction: the first few find most, and spare the rest the search
_SEGMENTS, _NODES = 64, 14  # about a thousand samples on a line
_BISECTIONS = 4  # arbitrary: enough that a smooth rate seldom stays unresolved
_NOISE = 1e-11  # what rounding a - s can do to a steep rate, relative to its value
_NEIGHBOUR = 1e-3 * IRRATIONAL  # of the age range: the distance to the neighbouring line
_MAX_UNEXPLAINED = 300  # arbitrary: after so many the rate is noisy, or rough along a curve
_MANY_CURVED = 5  # arbitrary: fewer rough points that fit neither kind may be corners, where creases meet
_MAX_OFFSETS = 400  # a table by whole years of age difference has about 200
_LEAST_WIDTH = 4  # of a segment, in clearances, of which one is trimmed from each end; arbitrary
_CLOSER = 30  # the last neighbour that is tried is this much closer; arbitrary
_BEFORE, _AFTER = 0.4, 0.5  # the window about an expected rough point, in distances to the neighbour; arbitrary
_SAME_POINT = 1e-3  # how near to it the point must lie, in the same unit; arbitrary
_OFFSET_ROUNDING = 4 * EPS  # of the age range: a few roundings of a - s

# The test of the diagonal a = s. Ages are shares of the age range. The sizes are arbitrary.
_CENTRES = 0.01 + 0.98 * (np.arange(64) + IRRATIONAL) / 64
_SHIFTS_AND_STEPS = ((0, 2e-4), (1.2e-3, 1e-5))  # of a centre, and of the stencil about it
_STENCIL = np.arange(27) - 13.3  # a - s in steps; no point is on the diagonal itself
_ORDER = 8  # of the differences
_BELOW, _ACROSS, _ABOVE = slice(0, 3), slice(7, 12), slice(-3, None)  # differences, by their side of the diagonal
_CONTRAST = 100  # by which those across it must exceed the others
_DIFFERENCE_NOISE = 1e-13  # a difference of order 8 can gather 2^8 roundings


@dataclass(frozen=True)
class Roughness:
    edges: Array  # the declared ones, and the fixed ages at which the rate is rough
    offsets: Array  # the values of a - s along which it is, in increasing order
    is_curved: bool  # whether it is rough along some other curve as well


def find_roughness(process: Transmission, edges: Array, rtol: float) -> Roughness:
    """The jumps and kinks of the rate of `process` that are larger than `rtol` of its value."""
    scan = _Scan(process, edges, max(rtol, _NOISE))
    lines = edges[-1] * (np.arange(1, sum(_BATCHES) + 1) * IRRATIONAL % 1)
    for batch in np.split(lines, np.cumsum(_BATCHES)[:-1]):
        scan.search(batch)
    scan.search(edges[-1] * np.array([_NEIGHBOUR, 1 - _NEIGHBOUR]))  # a crease may cross only a corner
    unseen = np.histogram(lines, scan.edges)[0] == 0
    if unseen.any():
        scan.search(spread(scan.edges, np.array([IRRATIONAL]))[unseen, 0])
    return Roughness(scan.edges, np.sort(scan.offsets), scan.curved >= _MANY_CURVED)


def along_lines(process: Transmission, lines: Array, swap: bool, ages: Array) -> Array:
    """The rate at a = `ages` and s = `lines`, which broadcast; with `swap`, the other way round."""
    return rate_of(process, lines, ages) if swap else rate_of(process, ages, lines)


class _Scan:
    """The rough points of one rate that have been found so far."""

    def __init__(self, process: Transmission, edges: Array, rtol: float) -> None:
        self.process, self.edges, self.rtol = process, edges, rtol
        self.max_age = float(edges[-1])
        self.offsets = np.array([0.0] if _has_diagonal_crease(process, self.max_age) else [])
        self.unexplained, self.curved, self.largest = 0, 0, 0.0

    def search(self, lines: Array) -> None:
        """Record the rough points on these lines, first with s fixed and then with a fixed."""
        for swap in (False, True):
            if self._has_given_up():
                return
            for line, lo, hi in self._unresolved_segments(lines, swap).tolist():
                known = self._known_on(line, swap)
                if ((known > lo) & (known < hi)).any() or self._has_given_up():
                    continue
                if not self._classify(line, swap, lo, hi):
                    self.unexplained += 1

    def _has_given_up(self) -> bool:
        return self.unexplained > _MAX_UNEXPLAINED or len(self.offsets) > _MAX_OFFSETS

    def _known_on(self, line: float, swap: bool) -> Array:
        """The ages at which the edges and creases found so far cross `line`."""
        crossings = line - self.offsets if swap else line + self.offsets
        return np.concatenate([self.edges, crossings[(crossings > 0) & (crossings < self.max_age)]])

    def _unresolved_segments(self, lines: Array, swap: bool) -> Array:
        """The short segments that no polynomial fits, as rows of (line, start, end)."""
        parts = np.ceil(np.diff(self.edges) * _SEGMENTS / self.max_age).astype(int)
        # The cuts are uneven, so that none hides a jump at a round age by falling on it.
        shares = np.concatenate([k + (np.arange(1, n) + IRRATIONAL - 0.5) / n for k, n in enumerate(parts)])
        grid = np.interp(shares, np.arange(len(self.edges)), self.edges)
        cuts = [np.union1d(grid, self._known_on(line, swap)) for line in lines]
        line = np.repeat(lines, [len(c) - 1 for c in cuts])
        lo, hi = np.concatenate([c[:-1] for c in cuts]), np.concatenate([c[1:] for c in cuts])
        clearance = APART * self.max_age
        for bisection in range(_BISECTIONS + 1):
            if bisection:
                middle = (lo + hi) / 2
                line, lo, hi = np.tile(line, 2), np.append(lo, middle), np.append(middle, hi)
            wide = hi - lo > _LEAST_WIDTH * clearance
            line, lo, hi = line[wide], lo[wide], hi[wide]
            if not line.size:
                break
            unresolved = self._is_unresolved(line, swap, lo + clearance, hi - clearance)
            line, lo, hi = line[unresolved], lo[unresolved], hi[unresolved]
        return np.column_stack([line, lo + clearance, hi - clearance])

    def _is_unresolved(self, line: Array, swap: bool, lo: Array, hi: Array) -> Array:
        """Whether the interpolant on each segment has a large tail, or misses the rate at either end."""
        ends = np.array([0.0, 1.0])
        ages = lo[:, None] + (hi - lo)[:, None] * np.append(rule(_NODES).nodes, ends)
        values = along_lines(self.process, line[:, None], swap, ages)
        coefficients = values[:, :_NODES] @ rule(_NODES).to_coefficients.T
        misses = coefficients @ polynomials(ends, _NODES).T - values[:, _NODES:]
        misfit = np.abs(np.hstack([coefficients[:, -2:], misses])).max(axis=1)
        self.largest = max(self.largest, values.max())
        return misfit > self.rtol * values.max(axis=1) + EPS * self.largest

    def _classify(self, line: float, swap: bool, lo: float, hi: float) -> bool:
        """Whether the segment holds a rough point at a fixed age or on a crease, which is then recorded."""
        here = self._bracket(line, swap, lo, hi)
        if here is None:
            return False
        age = shortest_decimal(*here)
        # The neighbour must not lie beyond an edge, where the rate may be another function altogether.
        k = int(np.searchsorted(self.edges, line))
        room = min(line - self.edges[k - 1], self.edges[k] - line, age, self.max_age - age)
        distance = min(_NEIGHBOUR * self.max_age, room / 2)
        for step in (distance, -distance, distance / _CLOSER):
            if self._is_rough_at(line + step, swap, age, abs(step)):
                self.edges = merge_edges(self.edges, np.array([age]))
                return True
            if self._is_rough_at(line + step, swap, age + step, abs(step)):
                rounding = _OFFSET_ROUNDING * self.max_age
                least, most = here[0] - line - rounding, here[1] - line + rounding
                offset = 0.0 if least <= 0 <= most else shortest_decimal(least, most)
                self.offsets = np.append(self.offsets, -offset if swap else offset)
                return True
        self.curved += 1
        return False

    def _is_rough_at(self, line: float, swap: bool, age: float, step: float) -> bool:
        """Whether `line` has a rough point at `age`, to a small share of `step`."""
        bracket = self._bracket(line, swap, age - _BEFORE * step, age + _AFTER * step)
        return bracket is not None and abs(sum(bracket) / 2 - age) < _SAME_POINT * step

    def _bracket(self, line: float, swap: bool, lo: float, hi: float) -> tuple[float, float] | None:
        """Close bounds on a rough point strictly between `lo` and `hi`."""
        bracket = rough_bracket(partial(along_lines, self.process, np.array([line]), swap), (lo, hi), (lo, hi))
        return bracket if bracket is not None and lo < bracket[0] and bracket[1] < hi else None


def _has_diagonal_crease(process: Transmission, max_age: float) -> bool:
    """Whether high differences across a = s dwarf those beside it. This sees creases too slight to be located."""
    centres = _CENTRES[:, None]
    rough = np.ones(len(centres), dtype=bool)
    # A jump at a fixed age may lie beside one centre by chance, but not beside its close neighbour as well.
    for shift, step in _SHIFTS_AND_STEPS:
        s = max_age * (centres + shift)
        values = rate_of(process, s + step * max_age * _STENCIL, s)
        differences = np.abs(np.diff(values, _ORDER, axis=1))
        beside = np.maximum(differences[:, _BELOW].max(axis=1), differences[:, _ABOVE].max(axis=1))
        rough &= differences[:, _ACROSS].max(axis=1) > _CONTRAST * beside + _DIFFERENCE_NOISE * values.max(axis=1)
    return bool(rough.any())
