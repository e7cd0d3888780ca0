"""A kernel's Legendre moments on each cell of an even grid, by Gauss quadrature between its knots.

Invariant, checked: the moments of degree 0 add up to the kernel's own cumulative.
"""

from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack.kernels.base import Kernel
from kermack.quadrature.chebyshev import gauss
from kermack.quadrature.legendre import legendre, projection, restriction

_LEAST_POINTS = 12  # of the Gauss rule that `Kernel._knots` promises to serve
_SAME_MASS = 1e-12  # relative: allows for the rounding of a long sum, and the error of a tabulated cumulative
_ROUNDING = 1e-14  # of a sum of squared moments
_NEAR_SUBNORMAL = 1e-300  # smaller moments become zero, as subnormal numbers are slow
_NEAR_AN_EDGE = 1e-13  # in steps; arbitrary: a knot this near to an edge of the grid makes no cut


class Moments(NamedTuple):
    """Row j is for the cell from j `step` to (j + 1) `step`. The kernel is zero on any cells left out at the end."""

    step: float
    against: Array  # [cell, q]: INT k times the orthonormal polynomial q of that cell
    squares: Array  # [cell]: INT k^2

    def merged(self, parts: int, n: int) -> "Moments":
        """The first n moments on cells that are each so many of these."""
        cells = -(-len(self.squares) // parts)
        against, squares = np.zeros((cells * parts, n)), np.zeros(cells * parts)
        against[: len(self.squares)], squares[: len(self.squares)] = self.against[:, :n], self.squares
        against = against.reshape(cells, -1) @ restriction(parts, n).reshape(-1, n)
        return Moments(self.step * parts, against, squares.reshape(cells, parts).sum(axis=1))

    def delayed(self, cells: int) -> "Moments":
        """Those of the kernel when it starts so many cells later."""
        against = np.concatenate([np.zeros((cells, self.against.shape[1])), self.against])
        return Moments(self.step, against, np.concatenate([np.zeros(cells), self.squares]))

    def residuals(self) -> Array:
        """On each cell, INT (k - its projection on these polynomials)^2, or 0 if that is lost in rounding."""
        return np.maximum((1 - _ROUNDING) * self.squares - (self.against**2).sum(axis=1) / self.step, 0)


def legendre_moments(kernel: Kernel, step: float, count: int, n: int) -> Moments | None:
    """The first n moments on `count` cells, or None if the kernel is too singular for a Gauss rule."""
    points = _LEAST_POINTS + n // 2 if n < 2 * _LEAST_POINTS else n
    x, w = gauss(points)
    values = kernel._density(((np.arange(count)[:, None] + x) * step).ravel()).reshape(count, points)
    against, squares = values @ (step * projection(points)[:n].T), values**2 @ (step * w)

    # The cells with a knot inside them are done again, in pieces.
    knots = kernel._knots / step
    knots = knots[(knots < count) & (np.abs(knots - np.round(knots)) > _NEAR_AN_EDGE)]
    if knots.size:
        cut = np.unique(knots.astype(int))
        edges = np.unique(np.concatenate([knots, cut, cut + 1]))
        cell = edges[:-1].astype(int)
        inside = cut[np.searchsorted(cut, cell, side="right") - 1] == cell
        lo, widths, cell = edges[:-1][inside], np.diff(edges)[inside, None], cell[inside]
        values = kernel._density(((lo[:, None] + widths * x) * step).ravel()).reshape(-1, points)
        masses, firsts = values * (step * widths * w), np.searchsorted(cell, cut)
        polynomials = legendre((lo - cell)[:, None] + widths * x, n)
        against[cut] = np.add.reduceat(np.einsum("px,pxq->pq", masses, polynomials), firsts)
        squares[cut] = np.add.reduceat((masses * values).sum(axis=1), firsts)

    mass = kernel._cumulative(np.array([count * step]))[0]
    if not (abs(against[:, 0].sum() - mass) <= _SAME_MASS * mass and np.isfinite(squares).all()):
        return None
    against[against[:, 0] < _NEAR_SUBNORMAL] = 0
    reach = np.flatnonzero(against[:, 0]).max(initial=0) + 1
    return Moments(step, against[:reach], squares[:reach])
