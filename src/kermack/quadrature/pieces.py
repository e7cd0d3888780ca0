"""Integrals and the Laplace transform of a piecewise polynomial.

The transform takes each cell by Gauss-Legendre quadrature where exp(-w t) varies slowly on it, and otherwise by
repeated integration by parts, which ends, and is exact, for a polynomial. So its cost does not grow with |w|.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from kermack._checks import Array
from kermack.quadrature.chebyshev import gauss, lagrange, polynomials, rule, spread

_POINTS = 56  # of the Gauss rule on a cell; it must grow with _BY_PARTS
_HEAD = 20  # Chebyshev nodes that interpolate exp(-w t) to rounding while |w| t is below _HEAD_SPAN
_HEAD_SPAN = 4
_BY_PARTS = 80.0  # |w| * width beyond which the Gauss rule no longer resolves exp(-w t)
_LOG_NEGLIGIBLE = -60.0  # a cell that weighs so little beside another is left out: ten digits below rounding
_PAIRS = 4096  # of a w and a cell that are taken together, so that their arrays stay in the cache; arbitrary
_CORNER_MASS = 1e-11  # a jump matters if, times the width of a cell, it is this share of the mass; arbitrary
_KINK_DISCOUNT = 100  # a jump in the slope counts this much less; arbitrary


@dataclass(frozen=True)
class Pieces:
    """A function p(t) that is a Chebyshev series on each cell between `edges`."""

    edges: Array
    coefficients: Array  # (cells, n), Chebyshev

    @cached_property
    def _weighted(self) -> Array:
        """(cells, points): p at the Gauss nodes, times their weights."""
        nodes, weights = gauss(_POINTS)
        values = self.coefficients @ polynomials(nodes, self.coefficients.shape[1]).T
        return values * weights * np.diff(self.edges)[:, None]

    @property
    def masses(self) -> Array:
        """The integral over each cell."""
        return self._weighted.sum(axis=1)

    @property
    def moment(self) -> float:
        """INT t p(t) dt."""
        return float(np.sum(self._weighted * spread(self.edges, gauss(_POINTS)[0])))

    @property
    def corners(self) -> Array:
        """The inner edges at which the value or the slope jumps by enough to matter."""
        widths = np.diff(self.edges)
        value, slope = self._derivatives[:, 0], self._derivatives[:, 1] / widths[:, None]
        span = np.minimum(widths[1:], widths[:-1])
        jump = np.abs(value[1:, 0] - value[:-1, 1]) + np.abs(slope[1:, 0] - slope[:-1, 1]) * span / _KINK_DISCOUNT
        return self.edges[1:-1][jump * span > _CORNER_MASS * self.masses.sum()]

    def cumulative(self, t: Array) -> Array:
        """The integral up to each point of the flat array `t`."""
        widths = np.diff(self.edges)
        primitives = chebyshev.chebint(self.coefficients.T, lbnd=-1, scl=0.5) * widths
        cell = np.clip(np.searchsorted(self.edges, t, side="right") - 1, 0, len(widths) - 1)
        x = np.clip((t - self.edges[cell]) / widths[cell], 0, 1)
        within = chebyshev.chebval(2 * x - 1, primitives[:, cell], tensor=False)
        return np.append(0, np.cumsum(self.masses))[cell] + np.where(x > 0, within, 0)

    def laplace(self, w: Array) -> Array:
        """INT exp(-w t) p(t) dt for each entry of the flat array `w`."""
        total = np.zeros(len(w), dtype=complex)
        nodes, first = gauss(_POINTS)[0], 0
        if len(w) > _HEAD:
            # Over the many small cells near 0, exp(-w t) is one polynomial, so its values at a few nodes serve.
            first = int(np.searchsorted(self.edges[1:] * np.abs(w).max(), _HEAD_SPAN))
        if first:
            end = self.edges[first]
            weights = self._weighted[:first].ravel() @ lagrange(
                spread(self.edges[: first + 1], nodes).ravel() / end, _HEAD
            )
            total += np.exp(-np.outer(w, end * rule(_HEAD).nodes)) @ weights
        cells = first + np.flatnonzero(self.coefficients[first:].any(axis=1))
        if len(cells):
            block = max(_PAIRS // len(cells), 1)
            for start in range(0, len(w), block):
                total[start : start + block] += self._over_cells(w[start : start + block], cells)
        return total

    def _over_cells(self, w: Array, cells: Array) -> Array:
        """The transform over these cells, with each pair of a w and a cell taken in the cheapest way."""
        lo, hi = self.edges[cells], self.edges[cells + 1]
        log_sizes = self._log_sizes[cells] - np.minimum(np.outer(w.real, lo), np.outer(w.real, hi))
        # The least that the most weighty cell holds is a yardstick that no wide cell can inflate.
        log_floor = np.max(log_sizes - np.outer(np.abs(w.real), hi - lo), axis=1, keepdims=True) + _LOG_NEGLIGIBLE
        needed, spans = ~(log_sizes < log_floor), np.outer(np.abs(w), hi - lo)
        slow, fast = spans <= _HEAD_SPAN, ~(spans <= _BY_PARTS)
        parts = np.zeros(spans.shape, dtype=complex)
        rules = ((slow, rule(_HEAD).nodes, self._condensed), (~slow & ~fast, gauss(_POINTS)[0], self._weighted))
        for suited, nodes, weights in rules:
            i, k = np.nonzero(needed & suited)
            ages = lo[k, None] + (hi - lo)[k, None] * nodes
            parts[i, k] = np.einsum("pn,pn->p", np.exp(-w[i, None] * ages), weights[cells[k]])
        i, k = np.nonzero(needed & fast)
        powers = np.vander(2 / (w[i] * (hi - lo)[k]), self.coefficients.shape[1], increasing=True)
        left, right = (np.einsum("pn,pn->p", powers, self._derivatives[cells[k], :, end]) for end in (0, 1))
        parts[i, k] = (np.exp(-w[i] * lo[k]) * left - np.exp(-w[i] * hi[k]) * right) / w[i]
        return np.asarray(parts.sum(axis=1))

    @cached_property
    def _condensed(self) -> Array:
        """(cells, _HEAD): the weights of the Chebyshev nodes, for a function that they interpolate."""
        return self._weighted @ lagrange(gauss(_POINTS)[0], _HEAD)

    @cached_property
    def _log_sizes(self) -> Array:
        """Of the integral of |p| over each cell."""
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self._weighted).sum(axis=1))

    @cached_property
    def _derivatives(self) -> Array:
        """(cells, order, end): every derivative at both ends of [-1, 1]."""
        degree = np.arange(self.coefficients.shape[1])
        order = degree[:, None]
        right = np.cumprod(np.vstack([np.ones(len(degree)), (degree**2 - order[:-1] ** 2) / (2 * order[:-1] + 1)]), 0)
        left = right * (-1.0) ** (degree + order)
        return np.stack([self.coefficients @ left.T, self.coefficients @ right.T], axis=2)
