"""Products of small arrays for compiled loops, which Python leaves to NumPy. Each adds its product to `target`."""

import numpy as np

from kermack._checks import Array
from kermack.numerics.jit import compiled

Size = int | np.uint64  # given apart from the arrays, so that the compiler can unroll a loop of a constant length


def _add(target: Array, product: Array) -> None:
    target += product


@compiled(reorder=True, inline=True, shortcut=lambda target, matrix, vector, *_: _add(target, matrix.dot(vector)))
def add_product(target: Array, matrix: Array, vector: Array, rows: Size, columns: Size) -> None:
    """matrix @ vector."""
    for i in range(rows):
        total = 0.0
        for j in range(columns):
            total += matrix[i, j] * vector[j]
        target[i] += total


@compiled(reorder=True, inline=True, shortcut=lambda target, matrix, vector, *_: _add(target, vector.dot(matrix)))
def add_rows(target: Array, matrix: Array, vector: Array, rows: Size, columns: Size) -> None:
    """vector @ matrix."""
    for i in range(rows):
        value = vector[i]
        for j in range(columns):
            target[j] += matrix[i, j] * value


@compiled(reorder=True, inline=True, shortcut=lambda target, weights, x: _add(target, np.correlate(weights, x)[::-1]))
def add_sliding(target: Array, weights: Array, x: Array) -> None:
    """x @ a window of `weights`: the last window for the first target, and so back. The targets come in fours."""
    for n in range(0, len(target), 4):  # four targets share each load of x
        s0 = s1 = s2 = s3 = 0.0
        shift = len(target) - 1 - n
        for j in range(len(x)):
            term = x[j]
            s0 += weights[np.uint64(shift + j)] * term
            s1 += weights[np.uint64(shift + j - 1)] * term
            s2 += weights[np.uint64(shift + j - 2)] * term
            s3 += weights[np.uint64(shift + j - 3)] * term
        target[n] += s0
        target[n + 1] += s1
        target[n + 2] += s2
        target[n + 3] += s3
