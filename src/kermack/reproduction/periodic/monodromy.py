"""The monodromy matrix of x' = A(t) x, by Radau IIA collocation on pieces of the period.

A(t) is a sum of fixed matrices times factors. On each piece the growth at its mean rates is taken out, and kept as a
logarithm, so nothing overflows and troughs lose no digits. The matrix is non-negative, so `Perron` bounds its root.

Invariant: no piece straddles an edge of the seasons.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from kermack._checks import EPS, Array
from kermack.numerics.perron import Perron, Root
from kermack.quadrature.chebyshev import lagrange, merge_edges, polynomials, rule, spread
from kermack.quadrature.radau import radau
from kermack.reproduction.periodic.result import tied
from kermack.reproduction.periodic.seasons import Seasons

# The schedule of refinement is arbitrary: the error is estimated by comparing meshes.
_DEGREES = (9, 12)
_FOLDS = 12.0  # of the fastest rate, on one piece of the first mesh
_FIRST_PIECES = (4, 32)  # the least and the most in a period, before grading
_GRADING = 3.0
_EXTRA_SAMPLES = 6  # of a factor on a piece, beyond the nodes
_MAX_PIECES = 5000
_MAX_ENTRIES = 3e7  # in the matrices of all pieces
_ROUNDING = 10 * EPS  # of one piece, or one e-fold
_COMPLEX_STEP = 1e-30  # so small that its square is lost


class TimeMesh:
    """Pieces of the period, and every factor at their nodes."""

    def __init__(self, seasons: Seasons, names: Sequence[str], edges: Array, degree: int) -> None:
        self.edges, self.widths, self.rule, self.degree = edges, np.diff(edges), radau(degree), degree
        # The last node is the end of its piece, where the factor may already have jumped. So each factor is sampled
        # inside the piece, and its interpolant is read at the nodes.
        inner = rule(degree + _EXTRA_SAMPLES).nodes
        to_nodes = lagrange(self.rule.nodes, len(inner)).T
        self.factors = np.stack([seasons.at(name, spread(edges, inner)) @ to_nodes for name in names], axis=2)


def time_meshes(seasons: Seasons, names: Sequence[str], fastest: float, size: int) -> Iterator[TimeMesh]:
    """Ever finer meshes for `size` compartments, graded into the layer that follows each edge."""
    width = seasons.period / np.clip(fastest * seasons.period / _FOLDS, *_FIRST_PIECES)
    cuts = [seasons.edges]
    for lo, hi in zip(seasons.edges, seasons.edges[1:], strict=False):
        even = np.linspace(lo, hi, math.ceil((hi - lo) / width) + 1)
        layers = math.log(max(fastest * (even[1] - lo) / (2 * _FOLDS), 1), _GRADING)
        cuts += [even, lo + (even[1] - lo) / _GRADING ** np.arange(1, math.ceil(layers) + 1)]
    edges = merge_edges(*cuts)
    yield TimeMesh(seasons, names, edges, _DEGREES[0])
    yield TimeMesh(seasons, names, edges, _DEGREES[1])
    while 2 * len(edges) * (size * _DEGREES[1]) ** 2 <= _MAX_ENTRIES and len(edges) < _MAX_PIECES:
        edges = merge_edges(edges, (edges[:-1] + edges[1:]) / 2)
        yield TimeMesh(seasons, names, edges, _DEGREES[1])


class TooCoarseError(Exception):
    """The mesh gives a monodromy matrix with no positive root."""


class Monodromy:
    """One period of x' = SUM_p factor_p(t) terms[p] x."""

    def __init__(self, mesh: TimeMesh, terms: Array) -> None:
        self.mesh, self.terms = mesh, terms
        rates = np.tensordot(mesh.factors, terms, axes=1)  # (pieces, nodes, target, source)
        mean = np.einsum("n,pnij->pij", mesh.rule.weights, rates)
        self._shifts = np.linalg.eigvals(mean).real.max(axis=1)
        self._rates = rates - self._shifts[:, None, None, None] * np.eye(terms.shape[1])
        self._within = self._solve(self._rates)
        matrix, self._log_scale = _product(self._within[:, -1])
        self._perron = Perron(matrix)
        if not self._perron.root.error < self._perron.root.value:
            raise TooCoarseError

    @cached_property
    def log_multiplier(self) -> Root:
        """The logarithm of the dominant Floquet multiplier, with the error that rounding and the eigenvalue leave."""
        value, error = self._perron.root
        widths = self.mesh.widths
        folds = np.abs(self._shifts) @ widths + np.abs(np.einsum("pii->pi", self._rates[:, -1])).min(axis=1) @ widths
        logarithm = math.log(value) + self._log_scale + self._shifts @ widths
        return Root(float(logarithm), float(error / value + _ROUNDING * (len(widths) + folds)))

    def derivatives(self) -> Array:
        """Of that logarithm by the logarithm of each term, by the complex step."""
        if not self._perron.is_simple:
            raise tied()
        left, right = self._perron.left(), self._perron.right()
        found = []
        for k, term in enumerate(self.terms):
            change = 1j * _COMPLEX_STEP * self.mesh.factors[..., k, None, None] * term
            image = left @ _product(self._solve(self._rates + change)[:, -1])[0] @ right
            found.append(image.imag / image.real / _COMPLEX_STEP)
        return np.array(found)

    def orbit(self) -> Callable[[Array], Array]:
        """The dominant solution over one period, as a function from times to (times, compartments)."""
        mesh, state, logs, values = self.mesh, self._perron.right(), [0.0], []
        for within, fold in zip(self._within, self._shifts * mesh.widths, strict=True):
            values.append(within @ state)
            size = np.abs(values[-1][-1]).max()
            state = values[-1][-1] / size
            logs.append(logs[-1] + fold + math.log(size))
        starts = np.array(logs[:-1]) - max(logs)
        series = mesh.rule.to_coefficients @ np.array(values)

        def at(times: Array) -> Array:
            piece = np.clip(np.searchsorted(mesh.edges, times, side="right") - 1, 0, len(starts) - 1)
            since = times - mesh.edges[piece]
            shape = np.einsum("tn,tnc->tc", polynomials(since / mesh.widths[piece], mesh.degree), series[piece])
            return np.maximum(shape, 0) * np.exp(starts[piece] + self._shifts[piece] * since)[:, None]

        return at

    def _solve(self, rates: Array) -> Array:
        """(pieces, nodes, compartments, compartments): the fundamental matrix of each piece."""
        pieces, n, m, _ = rates.shape
        steps = self.mesh.widths[:, None, None] * self.mesh.rule.integration
        matrix = (steps[:, :, None, :, None] * rates.transpose(0, 2, 1, 3)[:, None]).reshape(pieces, n * m, n * m)
        entering = np.broadcast_to(np.tile(np.eye(m), (n, 1)), (pieces, n * m, m))
        return np.linalg.solve(np.eye(n * m) - matrix, entering).reshape(pieces, n, m, m)


def _product(steps: Array) -> tuple[Array, float]:
    """steps[-1] @ ... @ steps[0] by pairs, as a matrix and the logarithm of a factor."""
    log_scale = 0.0
    while len(steps) > 1:
        paired = len(steps) // 2 * 2
        steps = np.concatenate([steps[1:paired:2] @ steps[:paired:2], steps[paired:]])
        sizes = np.abs(steps.real).max(axis=(1, 2))
        if not (sizes.min() > 0 and sizes.max() < math.inf):
            raise TooCoarseError
        steps, log_scale = steps / sizes[:, None, None], log_scale + float(np.log(sizes).sum())
    return steps[0], log_scale
