"""The factor `over_time` on a grid: its values at the nodes, its jumps, and its means on the cells."""

import numpy as np

from kermack._checks import Array
from kermack.core.over_time import Factor, factor_at, varies

_JUST_AFTER = 1 + 1e-14  # a node may fall some roundings short of the date that it stands for
_PERSISTS = 0.6  # halving an interval leaves about half of a smooth change, and all of a jump
_NEGLIGIBLE = 1e-11  # of the largest value: a jump that is lost among rounding errors; arbitrary
_GOLDEN = (5**0.5 - 1) / 2  # its multiples put probes all over their cells, so no season can hide between them
_MISS, _ROUGH_CELLS = 0.05, 0.1  # of the factor's range, and of the cells; both arbitrary
_BISECTIONS = 52  # narrow an interval to rounding


def contacts_at(factor: Factor, t: Array) -> Array:
    """The factor at these times; at a jump, the value just after it."""
    return factor_at("over_time", factor, t * _JUST_AFTER)


def resolves(factor: Factor, t: Array) -> bool:
    """Whether straight lines between these even times follow the factor, but in the few cells that may hold jumps."""
    if not varies(factor):
        return True
    probes = t[:-1] + t[1] * (_GOLDEN * np.arange(1, len(t)) % 1)
    values = factor_at("over_time", factor, probes)
    misses = np.abs(values - np.interp(probes, t, factor_at("over_time", factor, t)))
    return bool(np.mean(misses > _MISS * np.ptp(values) + _NEGLIGIBLE * values.max()) <= _ROUGH_CELLS)


def find_jumps(factor: Factor, t: Array) -> Array:
    """The jumps between these times, at most one in each interval, by bisection towards the larger change."""
    if not varies(factor):
        return np.zeros(0)
    values = factor_at("over_time", factor, t)
    least = _NEGLIGIBLE * values.max()
    early, late, before, after = t[:-1], t[1:], values[:-1], values[1:]
    for _ in range(_BISECTIONS):
        middle = (early + late) / 2
        between, change = factor_at("over_time", factor, middle), np.abs(after - before)
        first = np.abs(between - before) >= np.abs(after - between)
        early, before = np.where(first, early, middle), np.where(first, before, between)
        late, after = np.where(first, middle, late), np.where(first, between, after)
        kept = np.abs(after - before) > np.maximum(_PERSISTS * change, least)
        early, late, before, after = early[kept], late[kept], before[kept], after[kept]
        if not kept.any():
            break
    return late


def cell_means(factor: Factor, dates: Array, step: float, count: int) -> Array:
    """The midpoint rule on each cell, which is cut at the `dates` of the jumps."""
    means = factor_at("over_time", factor, (np.arange(count) + 0.5) * step)
    places = dates[(dates > 0) & (dates < count * step)] / step
    if places.size:
        cut = np.unique(np.minimum(places.astype(int), count - 1))
        edges = np.unique(np.concatenate([cut, cut + 1, places]))
        cell = edges[:-1].astype(int)
        inside = np.isin(cell, cut)
        cell, widths, middles = cell[inside], np.diff(edges)[inside], (edges[:-1] + edges[1:])[inside] / 2
        means[cut] = 0
        np.add.at(means, cell, widths * factor_at("over_time", factor, middles * step))
    return means
