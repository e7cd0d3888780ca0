"""The survey of rates: adaptive piecewise Chebyshev approximation with edge detection.

It finds the cells of age on which every rate of a model is smooth, starting from the declared edges:

1. Callables of one age are resolved together, by `resolve`.
2. Each callable of two ages is searched for jumps and kinks, at fixed ages and along creases (lines a - s = constant).
3. A crease propagates each edge to the next generation of cases, as a delay propagates a discontinuity in a delay
   equation. These images become edges too.
4. Each callable of two ages is resolved along lines of fixed s, and then of fixed a.

Invariant: cells are only split, never joined, so a rate that is resolved stays resolved. A feature that falls between
all probes and nodes is not seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError
from kermack.quadrature.chebyshev import merge_edges, spread
from kermack.quadrature.resolve import Resolution, UnresolvedError, resolve
from kermack.reproduction.creases import APART, IRRATIONAL, Roughness, along_lines, find_roughness
from kermack.reproduction.processes import Process, Transition, Transmission, age_factor, is_opaque, rate_of

_PROBES = 4096  # over the whole age range, for a function of one age
_LINES, _LINE_PROBES = 96, 1024  # a function of two ages is probed along lines in both directions
_MAX_CELLS = 160  # that a function of two ages may add by its smooth variation; more would not be affordable
_MAX_CURVED_CELLS = 80  # fewer than the lines, or a curved crease would pass by being cut on each of them
_CREASED_CELLS = 8  # at least: a cell is judged by the lines that cross the creases elsewhere
_GENERATIONS = 5  # each is smoother than the last, and the kinks of the sixth are lost in rounding
_INHERITED_CELLS = 60  # beyond this many, the cells are short enough that later generations hardly matter
_SAFETY = 100  # the rates are resolved this much better than the answer; arbitrary
_LEAST_RTOL = 2e-14  # about a hundred roundings
_FLOOR_SAFETY = 10  # a cell is also accepted if its integrated error is this far below rtol of the whole; arbitrary
_MAX_ONE_AGE_CELLS = 3000  # arbitrary
# An infectivity may be over in a sliver of the age range, so the youngest ages are probed geometrically too.
_YOUNG_PROBES = np.geomspace(1e-9, 0.01, 400)  # as shares of the age range; the limits and the count are arbitrary
_SPREAD_LINES = 24  # for a rough standard deviation; arbitrary
_NO_KINK = -1  # an age that lies in no cell


@dataclass(frozen=True)
class Survey:
    """Where the rates are smooth, and how well polynomials fit them there."""

    cells: Array  # their edges
    error: float = 0.0  # relative effect of the roughness that is left
    where: float = 0.0  # the age at which most of it is
    degrees: dict[Process, int] = field(default_factory=dict)  # that a function of two ages needs on a cell
    creased: dict[Process, Array] = field(default_factory=dict)  # the values of a - s along which a rate is rough
    reach: float = math.inf  # the least standard deviation of a - s under any of those rates


def survey(processes: Sequence[Process], edges: Array, rtol: float) -> Survey:
    """Refine the declared `edges` until the callable rates are resolved well within `rtol`."""
    rate_rtol = max(rtol / _SAFETY, _LEAST_RTOL)
    parts = [Survey(edges)]
    of_one_age = [p for p in processes if is_opaque(p.susceptibility if isinstance(p, Transmission) else p.rate)]
    if of_one_age:
        parts.append(_survey_one_age(of_one_age, edges, rate_rtol))
    cells = parts[-1].cells
    contacts: dict[Transmission, Roughness] = {}
    for process in processes:
        if isinstance(process, Transmission) and is_opaque(process.rate):
            contacts[process] = find_roughness(process, cells, rate_rtol)
            cells = contacts[process].edges
    creased: dict[Process, Array] = {p: rough.offsets for p, rough in contacts.items() if rough.offsets.size}
    if creased:
        cells = _with_inherited_kinks(cells, np.concatenate(list(creased.values())))
    for process, rough in contacts.items():
        parts.append(_survey_two_ages(process, cells, rough, rate_rtol))
        cells = parts[-1].cells
    return Survey(
        cells=cells,
        error=sum(part.error for part in parts),
        where=max(parts, key=lambda part: part.error).where,
        degrees={process: n for part in parts for process, n in part.degrees.items()},
        creased=creased,
        reach=min((_age_gap_sd(p, edges[-1]) for p in contacts if p in creased), default=math.inf),
    )


def _probes(max_age: float, count: int) -> Array:
    """`count` evenly spaced ages, shifted off the round ones."""
    return (np.arange(count) + IRRATIONAL) * (max_age / count)


def _survey_one_age(processes: list[Process], edges: Array, rtol: float) -> Survey:
    """Split `edges` until the callables of one age in `processes` are resolved."""

    def columns(ages: Array) -> Array:
        return np.stack([age_factor(p, ages) for p in processes], axis=1)

    max_age = edges[-1]
    probes = np.union1d(_probes(max_age, _PROBES), max_age * _YOUNG_PROBES)
    values = columns(probes)
    is_hazard = np.array([isinstance(p, Transition) for p in processes])
    size = np.trapezoid(values, probes, axis=0)
    size = np.where(is_hazard, np.minimum(size, 1), size)  # an error in a hazard counts absolutely
    try:
        resolution = resolve(
            columns, edges, probes, values, rtol=rtol, floor=rtol / _FLOOR_SAFETY * size, max_cells=_MAX_ONE_AGE_CELLS
        )
    except UnresolvedError as unresolved:
        raise ConvergenceError(
            f"the rate of {processes[unresolved.column].name} could not be resolved near age {unresolved.where:.6g}. "
            "If it jumps there, add the ages to breakpoints; if it is noisy, give it as Steps or loosen rtol."
        ) from None
    widths = np.diff(resolution.edges)
    mass = widths @ np.abs(resolution.coefficients[:, 0])
    error = resolution.error / np.where(mass > 0, mass, 1)
    # Nobody is left to be misplaced by a hazard that blows up at the very end, as 1 / (max_age - a) does.
    error[:, is_hazard] *= np.minimum(1, 2 * (1 - resolution.edges[:-1, None] / max_age))
    return _summary(resolution, error.max(axis=1))


def _with_inherited_kinks(edges: Array, offsets: Array) -> Array:
    """A crease copies a kink of the cases at age s to the next generation at s + offset, and their value back."""
    max_age, shifts = edges[-1], np.append(offsets, -offsets)
    for generation in range(_GENERATIONS):
        wider = _with_edges(edges, (edges[:, None] + shifts).ravel())
        if generation > 0 and len(wider) > _INHERITED_CELLS:
            break
        edges = wider
    parts = np.ceil(np.diff(edges) * _CREASED_CELLS / max_age - APART).astype(int)
    return merge_edges(edges, *(np.linspace(edges[k], edges[k + 1], n + 1) for k, n in enumerate(parts)))


def _with_edges(edges: Array, ages: Array) -> Array:
    """`edges`, and those `ages` that lie among them and apart from them and from each other."""
    gap = APART * edges[-1]
    ages = np.sort(ages[(ages > 0) & (ages < edges[-1])])
    above = np.searchsorted(edges, ages)
    ages = ages[np.minimum(edges[above] - ages, ages - edges[above - 1]) > gap]
    return np.union1d(edges, ages[np.diff(ages, prepend=0) > gap])


def _age_gap_sd(process: Transmission, max_age: float) -> float:
    """Roughly, the standard deviation of a - s among the new cases, and no less than the spacing of the probes."""
    a, s = _probes(max_age, _LINE_PROBES)[:, None], _probes(max_age, _SPREAD_LINES)
    rate = rate_of(process, a, s)
    if not rate.any():
        return math.inf
    mean = np.average(a - s, weights=rate)
    return max(math.sqrt(np.average((a - s - mean) ** 2, weights=rate)), max_age / _LINE_PROBES)


def _survey_two_ages(process: Transmission, edges: Array, roughness: Roughness, rtol: float) -> Survey:
    """Split `edges` until the rate is resolved in each age, with the other fixed."""
    max_age, offsets = edges[-1], roughness.offsets
    probes = _probes(max_age, _LINE_PROBES)
    clearance = 2 * APART * max_age if offsets.size else 0.0
    degree, parts = 1, []
    for swap in (False, True):
        lines = _probes(max_age, _LINES)
        has_no_line = np.histogram(lines, edges)[0] == 0
        lines = np.union1d(lines, spread(edges, np.array([IRRATIONAL]))[has_no_line])
        shifts = -offsets if swap else offsets
        # The rate is also followed along both sides of each crease.
        beside = np.append(shifts - clearance / 4, shifts + clearance / 4)
        columns = partial(_on_lines, process, lines, beside, swap, max_age)
        values = columns(probes)
        size = np.full(values.shape[1], values.mean() * max_age)
        kinks = np.vstack([lines[:, None] + shifts, np.full((len(beside), len(shifts)), _NO_KINK)])
        try:
            resolution = resolve(
                columns,
                edges,
                probes,
                values,
                rtol=rtol,
                floor=rtol / _FLOOR_SAFETY * size,
                max_cells=_MAX_CURVED_CELLS if roughness.is_curved else _MAX_CELLS,
                known_kinks=kinks if offsets.size else None,
                clearance=clearance,
            )
        except UnresolvedError as unresolved:
            raise ConvergenceError(
                f"the rate of {process.name} could not be resolved near age {unresolved.where:.6g}. "
                "Jumps and kinks are handled at fixed ages (list them in breakpoints) and along lines "
                "a - s = constant. Smooth the rate, or give it as Steps."
            ) from None
        edges, degree = resolution.edges, max(degree, int(resolution.degree.max()))
        mass = (np.diff(edges) @ np.abs(resolution.coefficients[:, 0])).mean()
        parts.append(_summary(resolution, resolution.error.mean(axis=1) / (mass or 1)))
    worst = max(parts, key=lambda part: part.error)
    return Survey(edges, worst.error, worst.where, {process: degree})


def _on_lines(process: Transmission, lines: Array, beside: Array, swap: bool, max_age: float, ages: Array) -> Array:
    """The rate with one age fixed at each of `lines`, then trailing the other by each of `beside`."""
    moving = ages[:, None]
    values = along_lines(process, lines, swap, moving)
    if not beside.size:
        return values
    trailing = moving - beside
    inside = (trailing > 0) & (trailing < max_age)
    return np.hstack([values, inside * along_lines(process, np.where(inside, trailing, moving), swap, moving)])


def _summary(resolution: Resolution, error: Array) -> Survey:
    """The cells, the sum of their `error`, and the end of the cell that has most of it."""
    return Survey(resolution.edges, float(error.sum()), float(resolution.edges[error.argmax() + 1]))
