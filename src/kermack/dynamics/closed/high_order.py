"""Reach a tolerance by product integration of high order: choose the panels, halve them, and extrapolate.

The estimate is the whole difference between the last two meshes, with a margin: no credit is taken for the order.
Two meshes could agree by both missing a ripple in the cases. So the first must resolve the kernels well enough that
what it misses shrinks with each generation, and a bound on the first such error is added to the estimate.
A model that does not suit is left to the rule of second order.

Invariant: every date is at the end of a panel.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from kermack._checks import Array
from kermack.dynamics.closed import panels
from kermack.dynamics.closed.panels import Mesh, UnsuitedError
from kermack.dynamics.closed.refine import distance
from kermack.dynamics.closed.stepping import DATE_DIGITS, Series
from kermack.dynamics.closed.system import System
from kermack.kernels.base import Kernel
from kermack.kernels.moments import Moments, legendre_moments
from kermack.numerics.extrapolation import Richardson

_MARGIN = 3  # on the difference of two meshes: it bounds the error if a halving takes off a quarter of that
_ROUNDING = 1e-13  # added to every estimate: the meshes share their moments, and so the rounding of those
_SWEEP_SHARE, _SWEEP_ALLOWANCE = 1e-3, 1e-2  # of rtol: left by the iterations in all windows, and allowed for that
_MOST_LEFT_BY_SWEEPS = 2e-9  # in one window, whatever rtol is: cases must be conserved to 1e-8
_MOST_UNRESOLVED = 0.5  # cases per case from what the panels miss of a kernel; arbitrary, and below 1
_LEAST_SCALE = 1e-290  # keeps a row of zeros from dividing by 0

# These were tuned for speed. They set the cost, and rtol sets the accuracy.
_GENERATIONS = 4  # to the longest panel
_WINDOW = 2  # in longest panels
_MOST_WINDOW_NODES = 64
_SPARE_NODES, _FEWEST_NODES, _MOST_NODES = 6, 4, 16  # the longest panel has so many more nodes than rtol has digits
_HALVINGS_PER_DEGREE = 3  # a panel that is this many halvings shorter has half as many nodes
_STRIDES = (1, 2, 4, 8, 12, 16, 20, 24, 32, 40, 48, 64)  # of a first mesh; those that can be halved twice are cheapest
# The error of a rough start grows as the seed's share times the square of what is unresolved. Against rtol:
_ROUGH_START, _HOPELESS = 2, 100  # from here on panels that end at the corners are faster, and halving is in vain
_MOST_SHORTENINGS = 3  # halvings of the first panel for the sake of a rough kernel
_MOST_MESHES = 4
_BEST_GAIN = 30  # that a further halving is credited with, in deciding to give up
_FREE_WINDOWS, _VALUES_PER_WINDOW = 60, 40  # the rule of second order takes as long for so many steps times channels
_MOST_PAST_NODES = 6000  # in one history sum: this bounds the time per node, and beyond it FFTs are faster
_MOST_VALUES = 4e6  # in any one array


class _Moments:
    """Those of each kernel up to the age `end`, made once for all meshes with the same cells."""

    def __init__(self, end: float) -> None:
        self._end = end
        self._made: dict[tuple[int, int], Moments] = {}
        self._residuals: dict[tuple[Mesh, int], Array] = {}

    def on(self, mesh: Mesh, kernel: Kernel) -> Moments:
        key, count = (mesh.split, id(kernel)), 2 * mesh.nodes
        if key not in self._made or self._made[key].against.shape[1] < count:
            cells = math.ceil(self._end / mesh.cell)
            made = legendre_moments(kernel, mesh.cell, cells, count) if cells * count <= _MOST_VALUES else None
            if made is None:
                raise UnsuitedError
            self._made[key] = made
        return self._made[key]

    def residuals(self, mesh: Mesh, kernel: Kernel) -> Array:
        """On each panel that it reaches, INT (k - its projection)^2."""
        if (mesh, id(kernel)) not in self._residuals:
            self._residuals[mesh, id(kernel)] = self.on(mesh, kernel).merged(mesh.stride, mesh.nodes).residuals()
        return self._residuals[mesh, id(kernel)]


def on_panels(system: System, t_end: float, steps: int, rtol: float) -> tuple[Series, float] | None:
    """The series on an even grid of so many steps, and their estimated error; or None if this method does not suit."""
    with suppress(UnsuitedError), np.errstate(all="ignore"):  # an iteration that overflows never settles
        for mesh, moments in _first_meshes(system, t_end / steps, steps, rtol):
            with suppress(UnsuitedError):
                return _converge(system, mesh, moments, steps, rtol)
    return None


def _converge(system: System, mesh: Mesh, moments: _Moments, steps: int, rtol: float) -> tuple[Series, float]:
    tableau, y, previous = Richardson((2 * mesh.nodes,), distance), None, math.inf
    for remaining in reversed(range(_MOST_MESHES)):
        if y is not None:
            _require_affordable(system, mesh, moments)
        on_cells = partial(moments.on, mesh)
        tolerance = min(_SWEEP_SHARE * rtol * mesh.window / mesh.panels, _MOST_LEFT_BY_SWEEPS)
        y, falls = panels.solve(system, mesh, on_cells, tolerance, y)
        missed = panels.uncounted(mesh, y, falls)
        if not (missed < 1 and falls.sum(axis=1).min() >= 0):
            break
        tableau.add(panels.read_off(system, mesh, on_cells, y, falls, steps))
        error = _MARGIN * max(tableau.change, missed) + _SWEEP_ALLOWANCE * rtol + _ROUNDING
        if error < math.inf:
            error += _unseen(system, mesh, moments, y, tableau.best)
            if error <= rtol:
                series = {name: np.maximum(values, 0, out=values) for name, values in tableau.best.items()}
                np.maximum.accumulate(series["hazard"], axis=1, out=series["hazard"])
                return series, error
            if error > rtol * min(previous / error, _BEST_GAIN) ** remaining:
                break
        mesh, previous = _halved(mesh), error
    raise UnsuitedError


def _halved(mesh: Mesh) -> Mesh:
    finer = replace(mesh, split=2 * mesh.split) if mesh.stride % 2 else replace(mesh, stride=mesh.stride // 2)
    return replace(finer, panels=2 * mesh.panels, window=min(2 * mesh.window, _MOST_WINDOW_NODES // mesh.nodes))


def _unseen(system: System, mesh: Mesh, moments: _Moments, y: Array, series: Series) -> float:
    """A bound, by the Cauchy-Schwarz inequality, on the response to what the panels miss of the first generation.

    That is the generation after the seed, and the one after each jump of the incidence `y`. Arrays are [stage, row].
    """
    kernels, edges = _kernels(system), panels.stage_edges(system, mesh)[:-1]
    norms = {id(kernel): math.sqrt(moments.residuals(mesh, kernel).sum()) for kernel in kernels}
    if not any(norms.values()):
        return 0.0
    # A jump adds the kernel's integral to a channel, and integration divides a ripple by its least frequency.
    amounts = np.add.reduceat(panels.jumps(mesh, y), edges, axis=1).T * (mesh.length / (2 * mesh.nodes))
    ripples = amounts * [norms[id(c.kernel)] for c in system.channels]
    ripples[0] += [c.amount * norms[id(c.initial)] for c in system.channels]
    left = system.susceptible * np.exp(-series["hazard"][:, np.array(edges) * mesh.stride // mesh.split].T)
    later = np.maximum.accumulate(system.mixing[::-1])[::-1]  # a ripple may outlast its stage

    def infected_by(channels: Array) -> Array:
        return left * (later @ channels[:, :, None])[:, :, 0]

    missed = infected_by(ripples)
    if system.shedding.size:
        missed = np.column_stack([missed, ripples[:, :-1] @ system.shedding])
    for kernel in kernels:  # seen from a node inside a panel, a kernel's start and its corners are inside panels too
        inside = moments.on(mesh, kernel).delayed(mesh.stride // 2).merged(mesh.stride, mesh.nodes)
        norms[id(kernel)] = max(norms[id(kernel)], math.sqrt(inside.residuals().sum()))
    bounds = {
        name: missed[:, : len(channels)] * [norms[id(c.kernel)] for c in channels]
        for name, channels in {"channels": system.channels, **system.observed}.items()
    }
    bounds["incidence"] = infected_by(bounds["channels"])
    shares = (bound.sum(axis=0) / np.maximum(series[name].max(axis=1), _LEAST_SCALE) for name, bound in bounds.items())
    return float(max(share.max() for share in shares))


def _kernels(system: System) -> list[Kernel]:
    """Every distinct kernel and initial term."""
    channels = [*system.channels, *(c for by_group in system.observed.values() for c in by_group)]
    return list({id(k): k for c in channels for k in (c.kernel, c.initial)}.values())


def _require_affordable(system: System, mesh: Mesh, moments: _Moments) -> None:
    rows, lags = len(system.channels), max(len(moments.residuals(mesh, kernel)) for kernel in _kernels(system))
    sets = (system.channels, *system.observed.values())
    matrices = rows if any(c.kernel is not channels[0].kernel for channels in sets for c in channels) else 1
    past = (lags + mesh.window) * mesh.nodes
    sizes = (rows * mesh.panels * max(mesh.nodes, mesh.stride), matrices * past * _MOST_WINDOW_NODES)
    if past > _MOST_PAST_NODES or max(sizes) > _MOST_VALUES:
        raise UnsuitedError


def _first_meshes(system: System, step: float, steps: int, rtol: float) -> Iterator[tuple[Mesh, _Moments]]:
    """Long panels of high degree if they resolve the kernels, and then short ones that end at their corners."""
    dated, kernels = _common_steps(system.dates, step), _kernels(system)
    if system.varies or dated is None or rtol < 2 * _ROUNDING:
        raise UnsuitedError
    number = max(system.most_hazard(system.mixing, system.susceptible), 1)
    longest = min(_GENERATIONS * min(system.each(lambda kernel: _generation(kernel, number))) / step, steps)
    most_windows = _FREE_WINDOWS + steps * len(system.channels) / _VALUES_PER_WINDOW
    if not _WINDOW * longest * most_windows > steps or any(k._density(np.zeros(1))[0] == math.inf for k in kernels):
        raise UnsuitedError
    most_nodes = min(_SPARE_NODES + max(round(-math.log10(rtol)), 2), _MOST_NODES)
    moments = _Moments((steps + min(longest, _STRIDES[-1]) + 1) * step)

    def mesh_of(length: float, divides: int) -> Mesh:
        """With panels of at most `length` steps, of which a whole number make `divides` steps, unless that is 0."""
        split = 1 if length >= 2 else 2 ** math.ceil(math.log2(2 / length))
        strides = range(1, _STRIDES[-1] + 1) if divides else _STRIDES
        stride = max(k for k in strides if k <= length * split and divides * split % k == 0)
        shorter = longest * split / stride
        nodes = max(math.ceil(most_nodes / (1 + math.log2(shorter) / _HALVINGS_PER_DEGREE)), _FEWEST_NODES)
        window = min(round(_WINDOW * shorter), _MOST_WINDOW_NODES // nodes)
        return Mesh(step, split, stride, -(-steps * split // stride), nodes, window)

    def unresolved(mesh: Mesh, kernel: Kernel) -> float:
        """A bound on the share of its mass, again by the Cauchy-Schwarz inequality."""
        return np.sqrt(mesh.length * moments.residuals(mesh, kernel)).sum() / (kernel.integral or math.inf)

    seeds = system.mixing[0] @ [c.amount * c.initial.integral for c in system.channels]
    seed = min(float(seeds.max()), 1) if number > 1 else 1  # about its share of the peak
    corners = (age for kernel in kernels for age in kernel.breakpoints if age < steps * step)
    aligned = _common_steps([*system.dates, *corners], step)
    for k in range(_MOST_SHORTENINGS + 1):
        mesh = mesh_of(longest / 2**k, dated if k == 0 or aligned is None else aligned)
        if mesh.panels > mesh.window * most_windows:
            break
        rough = number * max(system.each(partial(unresolved, mesh)))
        start = seed * max(rough, number * max(system.each(partial(unresolved, mesh), initial=True))) ** 2
        if rough <= _MOST_UNRESOLVED and start <= rtol * (_ROUGH_START if aligned not in (None, dated) else _HOPELESS):
            _require_affordable(system, _halved(mesh), moments)
            yield mesh, moments
            if aligned is None or aligned * mesh.split % mesh.stride == 0:
                return


def _common_steps(times: Iterable[float], step: float) -> int | None:
    """The most steps of which all these times are multiples: 0 if any will do, and None if one is between nodes."""
    places = np.round(np.array(list(times)) / step, DATE_DIGITS)
    return None if (places % 1).any() else math.gcd(*map(int, places))


def _generation(kernel: Kernel, number: float) -> float:
    """About the time in which the cases can grow by the factor e, or else the median of the kernel."""
    totals = kernel._cumulative(kernel._knots)
    if not totals[-1] > 0:
        return math.inf
    return float(np.interp(1 / max(number, 2), totals / totals[-1], kernel._knots)) / max(math.log(number), 1)
