"""The steps of a Volterra solver: outer(x[n]) - k[0] inner(x[n]) = g[n] + SUM_{j<n} k[n - j] inner(x[j]).

The sum is a history sum, with a channel for each entry of the kernel. A linear equation has the same matrix at every
step, and runs in a compiled loop. Any other calls the user's functions, so it steps in Python, by Newton's method.

Invariant: a step that the quick ways cannot solve goes to `find_root`, which alone says that there is no solution.
"""

from collections.abc import Callable

import numpy as np

from kermack._checks import Array
from kermack._progress import chunks
from kermack.dynamics.volterra.newton import Map, find_root, follow_chord
from kermack.numerics.jit import compiled
from kermack.quadrature.history import History, new_history, open_leaf, past, sums_before
from kermack.quadrature.history_plan import LEAF, padded

OnNumbers = Callable[[float], float]

_CHUNK = 4096  # steps in Python between reports of progress; arbitrary
_COMPILED_CHUNK = 65536  # steps of one channel between returns to Python; arbitrary
_WORST_CONDITION = 1e8  # of a step whose matrix is inverted once: one refinement then reaches rounding


class Steps:
    """Fills the rows of `x` from `known` on. `k` has the rule's weights in it, and `g` its corrections."""

    def __init__(self, outer: Map, inner: Map, g: Array, k: Array, x: Array, known: int, step: float) -> None:
        self.outer, self.inner, self.g, self.x, self.known, self.step = outer, inner, g, x, known, step
        nodes, size = x.shape
        weights = np.zeros((size * size, padded(nodes)))
        weights[:, :nodes] = k.reshape(nodes, -1).T
        self.history = new_history(list(weights), nodes)
        self.newest = k[0]  # the weight of the value that is sought
        self.inverse = np.zeros((size, size))  # of the last Jacobian

    def linear(self) -> None:
        """For an equation with no f and no phi."""
        nodes, size = self.x.shape
        matrix = np.eye(size) - self.newest
        least = np.linalg.svd(matrix, compute_uv=False)[-1] if np.isfinite(matrix).all() else 0.0
        if not least > max(1, np.abs(matrix).max()) / _WORST_CONDITION:
            return self.nonlinear()
        inverse, target = np.linalg.inv(matrix), np.empty(size)
        for start, stop in chunks(nodes, max(_COMPILED_CHUNK // size**2, 1)):
            while (
                n := _advance(self.history, matrix, inverse, self.g, self.x, target, self.known, start, stop)
            ) < stop:
                self._solve(n, target)
                self._record(n)
                start = n + 1

    def scalar(self, outer: OnNumbers, inner: OnNumbers) -> None:
        """For one nonlinear equation, whose functions are given again for plain numbers."""
        history, g, x, newest = self.history, self.g[:, 0], self.x[:, 0], float(self.newest[0, 0])
        terms = history.x[0]

        def side(y: float) -> float:
            return outer(y) - newest * inner(y)

        for start, stop in chunks(len(x), _CHUNK):
            for n in range(start, stop):
                if n % LEAF == 0:
                    open_leaf(history, n // LEAF)
                if n >= self.known:
                    target = float(g[n] + past(history.x, history.far, history.near, 0, n))
                    root = follow_chord(side, target, float(x[n - 1]), self.inverse)
                    if root is None:
                        self._solve(n, np.array([target]))
                    else:
                        x[n] = root
                terms[n] = inner(x[n])

    def nonlinear(self) -> None:
        """For any equation."""
        nodes, size = self.x.shape
        for start, stop in chunks(nodes, _CHUNK):
            for n in range(start, stop):
                sums = sums_before(self.history, n).reshape(size, size).sum(axis=1)
                if n >= self.known:
                    self._solve(n, self.g[n] + sums)
                self._record(n)

    def _solve(self, n: int, target: Array) -> None:
        def side(y: Array) -> Array:
            return self.outer(y) - self.newest @ self.inner(y)

        self.x[n] = find_root(side, target, self.x[n - 1], n * self.step, self.inverse)

    def _record(self, n: int) -> None:
        self.history.x.reshape(*self.newest.shape, -1)[:, :, n] = self.inner(self.x[n])


@compiled(work=lambda history, *rest: 0 if rest[-2] else 7 * history.x.size, loop=True)
def _advance(
    history: History,
    matrix: Array,
    inverse: Array,
    g: Array,
    x: Array,
    target: Array,
    known: int,
    start: int,
    stop: int,
) -> int:
    """Solve matrix x[n] = target for each n. Returns `stop`, or the first n at which x is not finite."""
    terms, far, near, size = history.x, history.far, history.near, len(matrix)
    residual = np.empty(size)
    for n in range(start, stop):
        if n & (LEAF - 1) == 0:
            open_leaf(history, n // LEAF)
        if n >= known:
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += past(terms, far, near, a * size + b, n)
                target[a] = residual[a] = g[n, a] + total
                x[n, a] = 0.0
            # The second pass is iterative refinement: the inverse's rounding would otherwise bias every step alike.
            for _ in range(2):
                for a in range(size):
                    total = 0.0
                    for b in range(size):
                        total += inverse[a, b] * residual[b]
                    x[n, a] += total
                for a in range(size):
                    total = target[a]
                    for b in range(size):
                        total -= matrix[a, b] * x[n, b]
                    residual[a] = total
            for a in range(size):
                if not abs(x[n, a]) < np.inf:
                    return n
        for a in range(size):
            for b in range(size):
                terms[a * size + b, n] = x[n, b]
    return stop
