"""Adaptive piecewise Chebyshev interpolation with edge detection.

An interval is cut into cells on which given functions are polynomials. A cell is accepted when the last Chebyshev
coefficients are small and the interpolant matches further samples. Otherwise it is split: at a jump or kink if
fourth differences locate one, and else near its middle.

Invariant: the accepted cells, followed by the pending ones, cover the interval from left to right without a gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kermack._checks import EPS, Array
from kermack.quadrature.chebyshev import polynomials, rule, spread

NODES = 24
_SIGNS = np.stack([(-1.0) ** np.arange(NODES), np.ones(NODES)])  # the Chebyshev polynomials at both ends
_TAIL = 3  # last coefficients that measure the error: more than one, as symmetry makes every other one vanish
_END_GAP = 1e-15  # of a cell's width: keeps its first sample off age 0; arbitrary
_LEAST_WIDTH = 1e-290  # near underflow
_CENTRAL = 0.4  # of the width: a misfit probe this near to the middle serves as the cut; arbitrary

# Generous allowances for rounding. The multiples are arbitrary.
_POINT_ROUNDING = 1000 * EPS  # of a node, relative to its age
_LEAST_RELATIVE_WIDTH = 2000 * EPS  # a thinner cell is accepted as it is
_END_ROUNDING = 200 * EPS  # how far from an edge its jump may lie
_ZOOM_ROUNDING = 100 * EPS  # of the values and the ages in a zoom

_ZOOM_STEPS = 64  # a fourth difference spans 4 of them, so each zoom is sixteenfold
_ZOOM = np.linspace(0, 1, _ZOOM_STEPS + 1)
_MAX_ZOOMS = 60  # arbitrary: 13 reach rounding, except beside age 0
_SMOOTH_DECAY = 16**3.4  # a zoom divides a smooth fourth difference by 16^4, and a jump in f''' by 16^3
_ROUGH_ZOOMS = 2  # a difference that outlasts more before it sinks into rounding marks a rough point; arbitrary
_AT_END = 1e-4  # of a cell's width: a bracket this short that touches an end stands for that end; arbitrary
_END_CUT = 4  # a cell with a singular end is cut at its width over this from that end; arbitrary
_FLOAT_DIGITS = 17  # enough to tell any two floats apart

Columns = Callable[[Array], Array]  # points -> (points, functions)


class Resolution(NamedTuple):
    """A Chebyshev series for each function on each cell."""

    edges: Array
    coefficients: Array  # (cells, NODES, functions)
    degree: Array  # for each function, the most coefficients that any cell needs
    error: Array  # (cells, functions): estimated integral of |function - polynomial|


class UnresolvedError(Exception):
    """The cells ran out while function number `column` was still rough near `where`."""

    def __init__(self, where: float, column: int) -> None:
        super().__init__(where, column)
        self.where, self.column = where, column


def resolve(
    f: Columns,
    edges: Array,
    probes: Array,
    probe_values: Array,
    *,
    rtol: float,
    floor: Array,
    max_cells: int,
    known_kinks: Array | None = None,
    clearance: float = 0.0,
) -> Resolution:
    """Refine `edges` until every column of `f` is resolved on every cell.

    A column is resolved when its interpolant is within `rtol` of its size on the cell, or the integral
    of the difference is below its `floor`. The interpolant is also held against the sorted `probes` and
    both ends of the cell, which is what catches a feature that falls between the nodes. A column is
    excused on the cell that holds an entry of its row of `known_kinks`. A jump within `clearance` of an edge
    counts as being on it.
    """
    to_coefficients = rule(NODES).to_coefficients
    pending = _sampled(f, edges, clearance)
    accepted, series, errors = [edges[0]], [], []
    degree = np.ones(probe_values.shape[1], dtype=int)
    while pending:
        lo, hi, first, last, values = pending.pop()
        width = hi - lo
        coefficients = to_coefficients @ values[:NODES]
        top, bottom = values[:NODES].max(axis=0), values[:NODES].min(axis=0)
        rounding = _POINT_ROUNDING * hi / width * (top - bottom)  # what rounding the points does to the values
        allowed = rtol * np.maximum(top, -bottom) + rounding + floor / width
        if known_kinks is not None:
            allowed = np.where(((known_kinks >= lo) & (known_kinks <= hi)).any(axis=1), np.inf, allowed)

        misfit = np.abs(coefficients[-_TAIL:]).max(axis=0)
        window, worst_probe = (first, last), None
        if (misfit <= allowed).all():
            ends = polynomials((np.array(window) - lo) / width, NODES) if clearance else _SIGNS
            misfit = np.maximum(misfit, np.abs(ends @ coefficients - values[NODES:]).max(axis=0))
            i, j = np.searchsorted(probes, window)
            if j > i and (misfit <= allowed).all():
                gaps = np.abs(polynomials((probes[i:j] - lo) / width, NODES) @ coefficients - probe_values[i:j])
                misfit = np.maximum(misfit, gaps.max(axis=0))
                if (misfit > allowed).any():
                    worst_probe = float(probes[i + gaps[:, np.argmax(misfit > allowed)].argmax()])
                    reach = min(width / (j - i), worst_probe - first, last - worst_probe)
                    window = (worst_probe - reach, worst_probe + reach)

        if (misfit <= allowed).all() or width <= _LEAST_RELATIVE_WIDTH * hi or width < _LEAST_WIDTH:
            accepted.append(hi)
            series.append(coefficients)
            errors.append(np.where(np.isinf(allowed), 0, misfit * width))
            needed = np.abs(coefficients) > allowed
            degree = np.maximum(degree, (needed * np.arange(1, NODES + 1)[:, None]).max(axis=0))
            continue

        column = int(np.argmax(misfit > allowed))
        rough = _rough_point(f, column, window, (first, last))
        if len(accepted) + len(pending) > max_cells + len(edges):
            raise UnresolvedError(lo + width / 2 if rough is None else rough, column)
        if rough is None:
            cut = lo + width / 2
            if worst_probe is not None and abs(worst_probe - lo - width / 2) < _CENTRAL * width:
                cut = worst_probe
        elif first < rough < last:
            cut = rough
        elif rough <= first:  # singular at an end: close in on it geometrically
            cut = lo + width / _END_CUT
        else:
            cut = hi - width / _END_CUT
        pending += _sampled(f, np.array([lo, cut, hi]), clearance)
    return Resolution(np.array(accepted), np.array(series), degree, np.array(errors))


def _sampled(f: Columns, edges: Array, clearance: float) -> list[tuple[float, float, float, float, Array]]:
    """Each cell, last first: its ends, two points just inside them, and `f` at its nodes and those points."""
    nodes, lo, hi = rule(NODES).nodes, edges[:-1], edges[1:]
    width = hi - lo
    # Stay clear of the ends: a jump may sit there, a few roundings off.
    first = lo + np.minimum(np.maximum(_END_ROUNDING * lo, _END_GAP * width) + clearance, nodes[0] * width)
    last = hi - np.minimum(_END_ROUNDING * hi + clearance, nodes[0] * width)
    points = np.column_stack([spread(edges, nodes), first, last])
    values = f(points.ravel()).reshape(*points.shape, -1)
    return list(zip(lo.tolist(), hi.tolist(), first.tolist(), last.tolist(), values, strict=True))[::-1]


def _rough_point(f: Columns, column: int, window: tuple[float, float], cell: tuple[float, float]) -> float | None:
    """A jump or kink of one function within `window`, or None if it is smooth there."""
    bracket = rough_bracket(lambda x: f(x)[:, column], window, cell)
    return None if bracket is None else shortest_decimal(*bracket)


def rough_bracket(
    f: Callable[[Array], Array], window: tuple[float, float], cell: tuple[float, float]
) -> tuple[float, float] | None:
    """Zoom in on the largest fourth difference: bounds on the point where it fails to shrink as if smooth, or None."""
    lo, hi = window
    previous = 0.0
    for depth in range(_MAX_ZOOMS):
        x = lo + (hi - lo) * _ZOOM
        y = f(x)
        differences = np.abs(np.diff(y, 4))
        k = int(differences.argmax())
        age_times_slope = hi * np.median(np.abs(np.diff(y))) * _ZOOM_STEPS / (hi - lo) if hi > lo else 0
        noise = _ZOOM_ROUNDING * (np.abs(y).max() + age_times_slope)
        if differences[k] <= noise:
            return (lo, hi) if depth > _ROUGH_ZOOMS else None
        if differences[k] < previous / _SMOOTH_DECAY:
            return None
        previous, lo, hi = differences[k], x[k], x[k + 4]
        if hi - lo < _AT_END * (cell[1] - cell[0]) and (lo <= cell[0] or hi >= cell[1]):
            return (cell[0], cell[0]) if lo <= cell[0] else (cell[1], cell[1])
        if hi - lo <= _ZOOM_ROUNDING * hi:
            break
    return lo, hi


def shortest_decimal(lo: float, hi: float) -> float:
    """The number in [lo, hi] with fewest digits: people put jumps at round numbers, which line up with grids."""
    candidates = (float(f"{(lo + hi) / 2:.{digits}g}") for digits in range(1, _FLOAT_DIGITS + 1))
    return next(x for x in candidates if lo <= x <= hi)
