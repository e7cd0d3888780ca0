"""The highest point of a sampled curve, between its nodes."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kermack._checks import Array

_STENCIL = 9


class Peak(NamedTuple):
    """When a series is highest, and how high."""

    time: float
    height: float


def highest_node(t: Array, values: Array) -> Peak:
    return Peak(float(t[values.argmax()]), float(values.max()))


class Rough(NamedTuple):
    """Where a curve may not be smooth."""

    jumps: Sequence[float]
    kinks: Sequence[float]
    gain: float  # the most that it can be multiplied by at a jump


class Located(NamedTuple):
    peak: Peak
    doubt: float  # a relative bound on the error of its height
    until: float  # no later point can be the peak
    limits: tuple[Peak, ...] = ()  # extrapolated to just before the jumps where the curve is high
    before: bool = False  # whether the peak is such a limit


def locate(t: Array, values: Array, rough: Rough) -> Located:
    """The peak of a curve. A node at a jump has the value after it, and the curve may rise right up to one."""
    found = _between(t, values, rough.jumps, rough.gain)
    near = [time for time in rough.kinks if abs(time - found.peak.time) < 1.5 * (t[1] - t[0])]
    others = (_between(t, values, sorted({*rough.jumps, time}), rough.gain) for time in near[:4])
    return min([found, *others], key=lambda located: located.doubt)


def _between(t: Array, values: Array, breaks: Sequence[float], gain: float) -> Located:
    best, step = highest_node(t, values), t[1] - t[0]
    if not best.height > 0:
        return Located(best, 0.0, 0.0)
    level, ceilings, limits, before = best.height, [best], [], False
    for lo, hi in pairwise([t[0], *(time for time in breaks if t[0] < time < t[-1]), math.inf]):
        first, stop = np.searchsorted(t, np.array([lo, hi]) - 1e-9 * step)
        x, y = t[first:stop], values[first:stop]
        if len(x) < 3:
            ceilings.append(Peak(min(hi, t[-1]), float(values[max(first - 1, 0) : stop + 1].max()) * gain))
            continue
        if hi < t[-1] and y[-1] > level / 2:
            limits.append(Peak(hi, float(_fit(x, y, max(len(x) - _STENCIL, 0))(hi))))
        rims = np.concatenate([[-math.inf], y, [-math.inf]])
        tops = np.flatnonzero((y >= rims[:-2]) & (y > rims[2:]) & (y > level / 2))
        tops = tops[np.argsort(-y[tops])[:8]]
        # A kernel that is infinite at 0 puts a mean at the first node, so nothing is read into a fall from there.
        for cell in {cell for top in tops.tolist() if first + top for cell in (top - 1, top)}:
            peak, doubt = _on_cell(x, y, cell, lo, min(hi, t[-1]))
            ceilings.append(Peak(peak.time, peak.height + doubt))
            if peak.height > best.height * (1 + 1e-14) and doubt < 0.02 * peak.height:
                best, before = peak, peak.time == hi
    rivals = [point for point in (*ceilings, best) if point.height >= best.height]
    return Located(
        best,
        max(point.height for point in rivals) / best.height - 1,
        max(point.time for point in (*rivals, *limits)),
        tuple(limits),
        before,
    )


def _fit(x: Array, y: Array, start: int) -> np.polynomial.Polynomial:
    chosen = slice(start, start + _STENCIL)
    return np.polynomial.Polynomial.fit(x[chosen], y[chosen], len(x[chosen]) - 1)


def confirmed(
    first: Located, t: Array, rtol: float, most: int, run: Callable[[float, int], tuple[Array, Array]], rough: Rough
) -> Located:
    """`first`, improved until it meets `rtol`. `run` gives the curve up to a time, on at most `most` steps."""
    step, found = t[1] - t[0], first
    # A run that ends at a jump gives the value before it, with whatever the last nodes were too early to see.
    highest = sorted(first.limits, key=lambda limit: -limit.height)[:8]
    exact = {time: float(run(time * (1 - 1e-10), math.ceil(time / step))[1][-1]) for time, _ in highest}
    steps = min(math.ceil(first.until / step) + _STENCIL, len(t) - 1)
    for density in (4, 16, 64, 256, math.inf):
        inside = [] if found.before and found.peak.time in exact else [found.peak]
        best = max([*inside, *map(Peak, exact, exact.values())], key=lambda peak: peak.height)
        rivals = [(exact[time], guess) for time, guess in found.limits if exact.get(time, 0) > 0.9 * best.height]
        doubt = max([found.doubt, *(abs(value - guess) / best.height for value, guess in rivals)])
        if doubt <= rtol or density * steps > most:
            break
        found = locate(*run(t[steps], int(density * steps)), rough)
    return Located(best, doubt, first.until)


def _on_cell(x: Array, y: Array, cell: int, lo: float, hi: float) -> tuple[Peak, float]:
    """Interpolate from the smoothest stencil that holds the cell, which keeps clear of any kink at a node."""
    size, step = min(_STENCIL, len(x)), x[1] - x[0]
    begin, end = x[cell] if cell >= 0 else lo, x[cell + 1] if cell + 1 < len(x) else hi
    inner = min(max(cell, 0), len(x) - 2)

    def doubt(start: int) -> float:
        # Two differences, since one alone vanishes for some places of a kink. One at the rim hardly shows in them.
        roughness = np.abs(np.diff(y[start : start + size], max(size - 2, 2))).max()
        if inner != cell:
            return float(roughness * max(end - begin, 0) / step)
        return float(roughness / math.comb(size - 2, inner - start))

    start = min(range(max(inner + 2 - size, 0), min(inner, len(x) - size) + 1), key=doubt)
    curve = _fit(x, y, start)
    times = np.clip(np.append([begin, end], curve.deriv().roots().real), begin, end)
    return Peak(float(times[curve(times).argmax()]), float(curve(times).max())), doubt(start)
