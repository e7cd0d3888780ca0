"""Cut an interval into cells on which given functions are polynomials, finding jumps and kinks on the way."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kermack._checks import EPS, Array
from kermack.quadrature.chebyshev import polynomials, rule, spread

NODES = 24
_SIGNS = np.stack([(-1.0) ** np.arange(NODES), np.ones(NODES)])
_ZOOM = np.linspace(0, 1, 65)

Columns = Callable[[Array], Array]  # points -> (points, functions)


class Resolution(NamedTuple):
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
    done, series, errors = [edges[0]], [], []
    degree = np.ones(probe_values.shape[1], dtype=int)
    while pending:
        lo, hi, first, last, values = pending.pop()
        width = hi - lo
        coefficients = to_coefficients @ values[:NODES]
        top, bottom = values[:NODES].max(axis=0), values[:NODES].min(axis=0)
        rounding = 1000 * EPS * hi / width * (top - bottom)  # what rounding the points does to the values
        allowed = rtol * np.maximum(top, -bottom) + rounding + floor / width
        if known_kinks is not None:
            allowed = np.where(((known_kinks >= lo) & (known_kinks <= hi)).any(axis=1), np.inf, allowed)

        misfit = np.abs(coefficients[-3:]).max(axis=0)
        window, clue = (first, last), None
        if (misfit <= allowed).all():
            ends = polynomials((np.array(window) - lo) / width, NODES) if clearance else _SIGNS
            misfit = np.maximum(misfit, np.abs(ends @ coefficients - values[NODES:]).max(axis=0))
            i, j = np.searchsorted(probes, window)
            if j > i and (misfit <= allowed).all():
                gaps = np.abs(polynomials((probes[i:j] - lo) / width, NODES) @ coefficients - probe_values[i:j])
                misfit = np.maximum(misfit, gaps.max(axis=0))
                if (misfit > allowed).any():
                    clue = float(probes[i + gaps[:, np.argmax(misfit > allowed)].argmax()])
                    reach = min(width / (j - i), clue - first, last - clue)
                    window = (clue - reach, clue + reach)

        if (misfit <= allowed).all() or width <= 2000 * EPS * hi or width < 1e-290:
            done.append(hi)
            series.append(coefficients)
            errors.append(np.where(np.isinf(allowed), 0, misfit * width))
            needed = np.abs(coefficients) > allowed
            degree = np.maximum(degree, (needed * np.arange(1, NODES + 1)[:, None]).max(axis=0))
            continue

        column = int(np.argmax(misfit > allowed))
        rough = _rough_point(f, column, window, (first, last))
        if len(done) + len(pending) > max_cells + len(edges):
            raise UnresolvedError(lo + width / 2 if rough is None else rough, column)
        if rough is None:
            cut = clue if clue is not None and abs(clue - lo - width / 2) < 0.4 * width else lo + width / 2
        elif first < rough < last:
            cut = rough
        else:  # singular at an end: close in on it geometrically
            cut = lo + width / 4 if rough <= first else hi - width / 4
        pending += _sampled(f, np.array([lo, cut, hi]), clearance)
    return Resolution(np.array(done), np.array(series), degree, np.array(errors))


def _sampled(f: Columns, edges: Array, clearance: float) -> list[tuple[float, float, float, float, Array]]:
    """Each cell, last first: its ends, two points just inside them, and `f` at its nodes and those points."""
    nodes, lo, hi = rule(NODES).nodes, edges[:-1], edges[1:]
    width = hi - lo
    # Stay clear of the ends: a jump may sit there, a few roundings off.
    first = lo + np.minimum(np.maximum(200 * EPS * lo, 1e-15 * width) + clearance, nodes[0] * width)
    last = hi - np.minimum(200 * EPS * hi + clearance, nodes[0] * width)
    points = np.column_stack([spread(edges, nodes), first, last])
    values = f(points.ravel()).reshape(*points.shape, -1)
    return list(zip(lo.tolist(), hi.tolist(), first.tolist(), last.tolist(), values, strict=True))[::-1]


def _rough_point(f: Columns, column: int, window: tuple[float, float], cell: tuple[float, float]) -> float | None:
    found = rough_bracket(lambda x: f(x)[:, column], window, cell)
    return None if found is None else shortest_decimal(*found)


def rough_bracket(
    f: Callable[[Array], Array], window: tuple[float, float], cell: tuple[float, float]
) -> tuple[float, float] | None:
    """Zoom in on the largest fourth difference: bounds on the point where it fails to shrink as if smooth, or None."""
    lo, hi = window
    previous = 0.0
    for depth in range(60):
        x = lo + (hi - lo) * _ZOOM
        y = f(x)
        differences = np.abs(np.diff(y, 4))
        k = int(differences.argmax())
        noise = 100 * EPS * (np.abs(y).max() + (hi * np.median(np.abs(np.diff(y))) * 64 / (hi - lo) if hi > lo else 0))
        if differences[k] <= noise:
            return (lo, hi) if depth > 2 else None
        if differences[k] < previous / 16**3.4:  # a sixteenfold zoom divides a smooth one by 16^4
            return None
        previous, lo, hi = differences[k], x[k], x[k + 4]
        if hi - lo < 1e-4 * (cell[1] - cell[0]) and (lo <= cell[0] or hi >= cell[1]):
            return (cell[0], cell[0]) if lo <= cell[0] else (cell[1], cell[1])
        if hi - lo <= 100 * EPS * hi:
            break
    return lo, hi


def shortest_decimal(lo: float, hi: float) -> float:
    """People put jumps at round numbers, and round numbers line up with grids."""
    candidates = (float(f"{(lo + hi) / 2:.{digits}g}") for digits in range(1, 18))
    return next(x for x in candidates if lo <= x <= hi)
