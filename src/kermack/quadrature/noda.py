"""The Perron root and vector of one irreducible matrix, with bounds on the root.

For a non-negative matrix A and any positive x, the root lies between the least and the greatest of (A x)_i / x_i.
These are the Collatz-Wielandt bounds. They hold however far A is from normal, and however x was found. A general
eigensolver has no such guarantee: where cases flow one way, x spans many orders of magnitude, and LAPACK and ARPACK
lose every digit.

x is found by the power method while that is quick, and then by Noda iteration, which is inverse iteration with the
upper bound as its shift. The invariant is that x is positive. Both methods only add positive terms, so the smallest
entry of x is as accurate as the largest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from kermack._checks import EPS, Array

_POWER_STEPS = 32  # between two looks at the bounds; enough for one round if the second root is a third of the first
_POWER_GAIN = 1e-4  # a round of the power method that narrows the bounds by less than this is the last
_SOLVES = 24  # at most, for each factorisation, which costs about as much at a few hundred rows
_SOLVE_GAIN = 0.1  # once the bounds are close, a new shift pays if a solve narrows them by less than this
_CLOSE = 0.01  # the relative width from which Noda iteration converges quadratically (arbitrary)
_SHIFT_MARGIN = 1e-13  # keeps the last pivot positive in spite of rounding
_MAX_FACTORISATIONS = 300  # arbitrary; the worst of the tests needs a third of them
_SMALLEST = 1e-250  # relative to the largest entry of x, before the matrix must be rescaled


class Scaled(NamedTuple):
    """The vector `mantissa * 2 ** exponent`, whose entries may span more than a float can."""

    mantissa: Array
    exponent: Array

    def floats(self) -> Array:
        """The vector, with its largest entry near 1. What is 1e308 times smaller becomes 0."""
        mantissa, extra = np.frexp(self.mantissa)
        exponent = self.exponent + extra
        return np.ldexp(mantissa, exponent - exponent[mantissa != 0].max())


class Bounds(NamedTuple):
    lower: float
    upper: float
    vector: Scaled


def rescaled(matrix: Array, exponent: Array) -> Array:
    """D^-1 matrix D for D = diag(2 ** exponent): the same eigenvalues, with no rounding."""
    return np.ldexp(matrix, exponent - exponent[:, None]) if exponent.any() else matrix


def rounding(n: int) -> float:
    """The relative width below which the bounds of a matrix with n rows are rounding errors of their own sums."""
    return (8 + math.sqrt(n)) * EPS


def perron_bounds(matrix: Array, start: Scaled | None = None) -> Bounds:
    """Bounds on the root of a non-negative irreducible matrix, as close as rounding allows, and the x that gives them."""
    n = len(matrix)
    x, exponent = start or Scaled(np.ones(n), np.zeros(n, dtype=np.int32))
    scaled = rescaled(matrix, exponent)
    with np.errstate(all="ignore"):  # a step that overflows or underflows is not taken
        x, lower, upper = _power_method(scaled, x)
        for _ in range(_MAX_FACTORISATIONS):
            if not upper - lower > rounding(n) * upper:
                break
            width = upper - lower
            x, extra = np.frexp(x)
            exponent = exponent + extra - extra.max()
            scaled = rescaled(matrix, exponent)
            x, lower, upper = _inverse_iteration(scaled, x, lower, upper)
            if width / 2 < upper - lower < _SHIFT_MARGIN * upper:  # stalled by rounding
                break
    return Bounds(lower, upper, Scaled(x, exponent))


def _collatz_wielandt(matrix: Array, x: Array) -> tuple[float, float]:
    ratios = matrix.dot(x) / x
    return float(ratios.min()), float(ratios.max())


def _normalised(x: Array) -> Array | None:
    """x over its largest entry, or None if it is not safely positive."""
    top = x.max()
    return x / top if _SMALLEST * top < x.min() and _SMALLEST < top < math.inf else None


def _power_method(matrix: Array, x: Array) -> tuple[Array, float, float]:
    lower, upper = _collatz_wielandt(matrix, x)
    while upper - lower > rounding(len(x)) * upper:
        width, trial, multiply = upper - lower, x, (matrix / upper).dot
        for _ in range(_POWER_STEPS):
            trial = multiply(trial)
        better = _normalised(trial)
        if better is None:
            break
        x = better
        lower, upper = _collatz_wielandt(matrix, x)
        if upper - lower > _POWER_GAIN * width:
            break
    return x, lower, upper


def _inverse_iteration(matrix: Array, x: Array, lower: float, upper: float) -> tuple[Array, float, float]:
    """Some steps with one shift, just above `upper`."""
    solve = _resolvent(matrix / upper, x)
    for _ in range(_SOLVES):
        better = _normalised(solve(x))
        if better is None:
            break
        x, width = better, upper - lower
        lower, upper = _collatz_wielandt(matrix, x)
        if upper - lower <= rounding(len(x)) * upper or _SOLVE_GAIN * width < upper - lower < _CLOSE * upper:
            break
    return x, lower, upper


def _resolvent(matrix: Array, x: Array) -> Callable[[Array], Array]:
    """The solve with (1 + margin) I - matrix, given that matrix @ x <= x.

    Scaled by x its transpose is diagonally dominant, so LAPACK swaps no rows and the solves subtract nothing.
    """
    shifted = matrix * -x
    shifted /= x[:, None]
    shifted.flat[:: len(x) + 1] += 1 + _SHIFT_MARGIN
    factors, pivots, _ = dgetrf(shifted.T, overwrite_a=True)
    return lambda b: x * dgetrs(factors, pivots, b / x, trans=1)[0]


def solve_m_matrix(matrix: Array, known: Array) -> Array:
    """Solve matrix @ x = known, for I minus a non-negative matrix whose root is below 1.

    This is Gaussian elimination with no row swaps, which such a matrix never needs. A swap mixes signs, and
    the small entries of x are then lost in the rounding of the large ones.
    """
    n = len(matrix)
    if n == 0 or known.size == 0:
        return known
    factors, pivots, _ = dgetrf(matrix)
    if np.array_equal(pivots, np.arange(n)):
        return dgetrs(factors, pivots, known)[0]
    # LAPACK cannot be told not to swap, so eliminate by halves until it has no wish to.
    k, columns = n // 2, known.reshape(n, -1)
    first = solve_m_matrix(matrix[:k, :k], np.hstack([matrix[:k, k:], columns[:k]]))
    coupling, partial = first[:, : n - k], first[:, n - k :]
    second = solve_m_matrix(matrix[k:, k:] - matrix[k:, :k] @ coupling, columns[k:] - matrix[k:, :k] @ partial)
    return np.vstack([partial - coupling @ second, second]).reshape(known.shape)
