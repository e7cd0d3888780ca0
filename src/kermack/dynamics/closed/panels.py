"""Product integration of high order on one mesh: the discontinuous Galerkin method, read off by one more integration.

The incidence is a polynomial on each panel, and the kernel is integrated exactly against it. Each channel is projected
on the same polynomials, so the error at the ends of panels is of order 2 n for n nodes. A window of a few panels
is solved at once by Picard iteration, in matrix products. The series are then convolutions of that incidence.

Invariant, checked on every run: the hazard that is read off gives the cases of all panels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kermack._checks import Array
from kermack._progress import chunks
from kermack.dynamics.closed import verify
from kermack.dynamics.closed.stepping import Series, incidence_at_nodes
from kermack.dynamics.closed.system import Channel, System
from kermack.kernels.base import Kernel
from kermack.kernels.grid import samples
from kermack.kernels.moments import Moments
from kermack.quadrature.legendre import basis, convolved, legendre, restriction

_MOST_SWEEPS = 120  # arbitrary: a window of the usual length needs about 20
_ROUNDING = 1e-14  # of a group's largest incidence in a window: what a sweep may leave at any of its nodes
_FEWEST_CASES = 1e-300  # a lower incidence counts as 0, just short of the subnormal floats
_ROWS_AT_ONCE = 64  # arbitrary: enough for a matrix product to run at full speed


class UnsuitedError(Exception):
    """Polynomials on panels do not serve here."""


@dataclass(frozen=True)
class Mesh:
    """Equal panels, each of `stride` cells. The reported grid has `split` cells to a step."""

    step: float  # of the reported grid
    split: int
    stride: int
    panels: int  # the last may reach beyond the run
    nodes: int  # to a panel
    window: int  # panels that are solved together

    @property
    def cell(self) -> float:
        return self.step / self.split

    @property
    def length(self) -> float:
        return self.cell * self.stride


MomentsOf = Callable[[Kernel], Moments]  # on the cells of a mesh


class _Convolution:
    """A block Toeplitz matrix for each row of an array, or one for all, applied a window at a time.

    `blocks(kernel)[lag]` takes the values on a panel to those so many panels later.
    """

    def __init__(self, kernels: Sequence[Kernel], blocks: Callable[[Kernel], Array], window: int) -> None:
        distinct = {key: blocks(kernel) for key, kernel in {id(k): k for k in kernels}.items()}
        self.lags = max(map(len, distinct.values())) - 1
        _, self.inputs, self.outputs = next(iter(distinct.values())).shape
        matrices = np.zeros((len(distinct), self.lags + window, self.inputs, window, self.outputs))
        for matrix, own in zip(matrices, distinct.values(), strict=True):
            for k in range(window):
                matrix[self.lags + k + 1 - len(own) : self.lags + k + 1, :, k] = own[::-1]
        flat = matrices.reshape(len(distinct), -1, window * self.outputs)
        place = {key: k for k, key in enumerate(distinct)}
        if 1 < len(distinct) < len(kernels):
            flat = flat[[place[id(k)] for k in kernels]]
        self.matrix = flat[0] if len(distinct) == 1 else flat

    def of_past(self, y: Array, start: int, stop: int, known: int) -> Array:
        """On the panels start..stop, the response to `y` on the panels before `known`."""
        first = max(start - self.lags, 0)
        rows = slice((self.lags + first - start) * self.inputs, (self.lags + known - start) * self.inputs)
        matrix = self.matrix[..., rows, : (stop - start) * self.outputs]
        return _times(matrix, y[:, first * self.inputs : known * self.inputs])

    def within(self, panels: int) -> Callable[[Array], Array]:
        """The response on so many panels to the values on the same."""
        rows = slice(self.lags * self.inputs, (self.lags + panels) * self.inputs)
        return partial(_times, self.matrix[..., rows, : panels * self.outputs])


def _times(matrix: Array, y: Array) -> Array:
    return y @ matrix if matrix.ndim == 2 else (y[:, None] @ matrix)[:, 0]


def _seeded(channels: Sequence[Channel], length: int, of: Callable[[Kernel], Array]) -> Array:
    """Each channel's amount times `of` its initial term, cut to this length or filled up with zeros."""
    rows = np.zeros((len(channels), length))
    made: dict[int, Array] = {}
    for row, channel in zip(rows, channels, strict=True):
        if channel.amount:
            if (values := made.get(id(channel.initial))) is None:
                values = made[id(channel.initial)] = of(channel.initial).ravel()[:length]
            np.multiply(values, channel.amount, out=row[: len(values)])
    return rows


def stage_edges(system: System, mesh: Mesh) -> list[int]:
    """The first panel of each stage, and the end of the last."""
    return [0, *(round(date / mesh.length) for date in system.dates), mesh.panels]


def solve(system: System, mesh: Mesh, moments: MomentsOf, tolerance: float, guess: Array | None) -> tuple[Array, Array]:
    """What feeds each channel at the Gauss nodes, and each group's fall of S in each window.

    `guess` is the first of these on panels of twice the length.
    """
    d, n, rule = system.groups, mesh.nodes, basis(mesh.nodes)

    def blocks(kernel: Kernel) -> Array:
        merged = moments(kernel).merged(mesh.stride, 2 * n).against
        in_coefficients = convolved(np.vstack([merged, np.zeros(2 * n)])[: mesh.panels], n, n)
        return (rule.to_values @ in_coefficients @ rule.to_coefficients).transpose(0, 2, 1)

    def projected(initial: Kernel) -> Array:
        return moments(initial).merged(mesh.stride, n).against @ (rule.to_values.T / mesh.length)

    groups = _Convolution([c.kernel for c in system.channels[:d]], blocks, mesh.window)
    pathogen = _Convolution([system.channels[d].kernel], blocks, mesh.window) if system.shedding.size else None
    forcing = _seeded(system.channels, mesh.panels * n, projected)
    y = np.zeros(forcing.shape)
    if guess is not None:
        halves = (rule.to_values @ restriction(2, n) @ rule.to_coefficients).reshape(2 * n, n)
        y[:] = (guess.reshape(-1, n) @ halves.T).reshape(y.shape)
    weights = mesh.length * np.tile(rule.weights, mesh.window)
    panel = np.arange(mesh.window * n) // n
    falling = -weights[:, None] * (panel[:, None] < panel)  # force -> minus the rise of the hazard
    for k in range(0, len(panel), n):
        falling[k : k + n, k : k + n] = -mesh.length * rule.integration.T

    edges = stage_edges(system, mesh)
    windows = [
        (mixing, start, min(start + mesh.window, end))
        for mixing, begin, end in zip(system.mixing, edges, edges[1:], strict=False)
        for start in range(begin, end, mesh.window)
    ]
    hazard, rises, expected = np.zeros(d), np.zeros((d, len(windows))), 1
    for k, _ in chunks(len(windows), 1):
        mixing, start, stop = windows[k]
        here, size = slice(start * n, stop * n), (stop - start) * n
        past, own = forcing[:d, here] + groups.of_past(y[:d], start, stop, start), groups.within(stop - start)
        if pathogen:
            left_over = forcing[d:, here] + pathogen.of_past(y[d:], start, stop, start)
            fresh = pathogen.within(stop - start)
        left = (system.susceptible * np.exp(-hazard))[:, None]
        cases, fall = y[:d, here].copy(), falling[:size, :size]
        for sweep in range(1, _MOST_SWEEPS + 1):
            channels = own(cases)
            channels += past
            if pathogen:
                y[d, here] = system.shedding @ channels
                channels = np.concatenate([channels, left_over + fresh(y[d:, here])])
            force = np.dot(mixing, channels)
            before, cases = cases, np.exp(np.dot(force, fall))
            cases *= force
            cases *= left
            if sweep >= expected and _settled(cases, before, tolerance):
                # A test costs as much as a sweep, and the next window will need about as many.
                expected = sweep - 1 if sweep > expected else sweep * 2 // 3
                break
        else:
            raise UnsuitedError
        cases[np.abs(cases) < _FEWEST_CASES] = 0
        y[:d, here], rises[:, k] = cases, force @ weights[:size]
        hazard += rises[:, k]
    return y, -system.susceptible[:, None] * np.exp(rises - np.cumsum(rises, axis=1)) * np.expm1(-rises)


def _settled(new: Array, old: Array, tolerance: float) -> bool:
    """Each value is held to its own size, since the lowest of a trough may decide the next wave."""
    size = np.abs(new)
    excess = np.abs(new - old) - tolerance * size
    worst = excess.max()
    if worst <= 0 or not worst <= _ROUNDING * size.max() + _FEWEST_CASES:
        return bool(worst <= 0)
    return bool((excess <= _ROUNDING * size.max(axis=1, keepdims=True) + _FEWEST_CASES).all())


def uncounted(mesh: Mesh, y: Array, falls: Array) -> float:
    """The largest share of a group's fall of S that its incidence misses, as when S collapses between two nodes."""
    cases, due = y[: len(falls)] @ np.tile(mesh.length * basis(mesh.nodes).weights, mesh.panels), falls.sum(axis=1)
    return float(np.max(np.abs(cases - due) / (np.abs(due) + _FEWEST_CASES / _ROUNDING)))


def jumps(mesh: Mesh, y: Array) -> Array:
    """The size of each row's jump at the start of each panel, time 0 included, and a 0 for the end of the last."""
    at_ends = legendre(np.array([0.0, 1.0]), mesh.nodes) @ basis(mesh.nodes).to_coefficients
    ends = (y.reshape(-1, mesh.nodes) @ at_ends.T).reshape(len(y), -1, 2)
    sizes = np.zeros((len(y), mesh.panels + 1))
    sizes[:, :-1] = ends[:, :, 0]
    sizes[:, 1:-1] -= ends[:, :-1, 1]
    return np.abs(sizes)


def read_off(system: System, mesh: Mesh, moments: MomentsOf, y: Array, falls: Array, steps: int) -> Series:
    """The series on the reported grid."""
    n, stride, cells = mesh.nodes, mesh.stride, mesh.panels * mesh.stride
    reported = slice(mesh.split - 1, steps * mesh.split, mesh.split)  # the cells that end at its nodes
    window = min(-(-_ROWS_AT_ONCE // stride), mesh.panels)
    backwards = (restriction(stride, n)[::-1] @ basis(n).to_coefficients).reshape(-1, n)

    def at_ends(against: Array) -> Array:
        return against[:, :n] * (-1.0) ** np.arange(n)

    def over_cells(against: Array) -> Array:
        return mesh.cell * convolved(np.vstack([against, np.zeros(against.shape[1])]), n, 1)[:, 0]

    def convolve(channels: Sequence[Channel], response: Callable[[Array], Array]) -> Array:
        """`response[lag, a]` is what polynomial a on one cell gives so many cells later."""

        def blocks(kernel: Kernel) -> Array:
            own = response(moments(kernel).against)[:cells]
            lags = min(-(-len(own) // stride) + 1, mesh.panels)
            padded = np.zeros((lags * stride + stride - 1, n))
            padded[stride - 1 : stride - 1 + len(own)] = own
            # Cell j of a panel lies at the lag that is j less, so both factors run through the panel backwards.
            spans = sliding_window_view(padded.ravel(), stride * n)[::n].reshape(lags, stride, -1)
            return (spans.transpose(1, 0, 2) @ backwards).transpose(1, 2, 0)

        matrix = _Convolution([c.kernel for c in channels], blocks, window)
        values = np.empty((len(channels), cells))
        for start, stop in chunks(mesh.panels, window):
            values[:, start * stride : stop * stride] = matrix.of_past(y[: len(channels)], start, stop, stop)
        return values

    def observe(channels: Sequence[Channel]) -> Array:
        values = _seeded(channels, steps + 1, lambda initial: samples(initial, mesh.step, steps + 1))
        values[:, 1:] += convolve(channels, at_ends)[:, reported]
        return values

    flows = convolve(system.channels, over_cells)
    flows += _seeded(system.channels, cells, lambda initial: moments(initial).against[:, 0])
    rises, edges = np.empty((system.groups, cells)), [stride * edge for edge in stage_edges(system, mesh)]
    for mixing, begin, end in zip(system.mixing, edges, edges[1:], strict=False):
        np.matmul(mixing, flows[:, begin:end], out=rises[:, begin:end])
    np.cumsum(rises, axis=1, out=rises)
    verify.cases_are_conserved(system.susceptible, rises, falls)
    hazard = np.zeros((system.groups, steps + 1))
    hazard[:, 1:] = rises[:, reported]
    channels = observe(system.channels)
    incidence = incidence_at_nodes(system, mesh.step, hazard, channels)
    observed = {name: observe(by_group) for name, by_group in system.observed.items()}
    return {"hazard": hazard, "channels": channels, "incidence": incidence, **observed}
