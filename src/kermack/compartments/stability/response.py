"""The characteristic function det(I - K(w)), at thousands of w at once.

Radau collocation gives each piece's response: from what enters it and the amplitudes at work on it, to what leaves it
and their readings. A solve for each w would be slow, so the response is expanded in powers of w, once for a whole disc
of the plane. K(w) is then a march through the pieces with small matrix products.

With z = w + decay, a perturbation goes along a cohort as exp(-z a) or fades faster. Discs about z = 0 need short pieces
at all ages. Discs well to the right of it need them only just after the edge of each cell.

Invariant: every series has converged to rounding on the whole of its disc.
"""

import math
from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError
from kermack.compartments.stability.perturbation import FEWEST_PIECES, Coefficients, Perturbation, divided
from kermack.quadrature.chebyshev import merge_edges
from kermack.quadrature.radau import radau

TURN = 8.0  # the most |z| times the width of a piece; the series loses exp(8), or 3.5 digits
FADED = 25.0  # e-folds after which a perturbation is forgotten: 1e-11 is left
_DEGREE = 16  # integrates exp(8 i a) over [0, 1] to rounding
_TERMS = 48  # 8**48 / 48! is 2e-18, and on a disc to the right the terms fall by half each
_CONVERGED = 1e-9  # the last term over the largest; roots need 1e-7
_STEEPEST = 3.0  # Im z / Re z, up to which a disc to the right is used (arbitrary)
_NUMBERS_AT_ONCE = 200_000  # in one array (arbitrary)


class _Disc(NamedTuple):
    centre: complex  # a value of z
    radius: float


class Characteristic:
    """det(I - K(w)). With an open class it is multiplied by det(w - delta) of that class, which removes its poles.

    Attributes:
        ceiling: Above this |Im w| the value is NaN, so that a stray trial point does not cost a fine mesh.
    """

    def __init__(self, equation: Perturbation) -> None:
        self.equation, self.ceiling = equation, math.inf
        self._least_radius = TURN * FEWEST_PIECES / equation.span
        self._expansions: dict[_Disc, tuple[Array, Array]] = {}

    def __call__(self, w: Array) -> Array:
        z = w.real + self.equation.decay + 1j * np.abs(w.imag)
        groups: dict[_Disc, list[int]] = {}
        for k in np.flatnonzero(np.isfinite(z) & (z.imag <= self.ceiling)).tolist():
            groups.setdefault(self._disc_of(complex(z[k])), []).append(k)
        values = np.full(len(w), np.nan, complex)
        amplitudes, size = self.equation.feed.shape
        at_once = max(_NUMBERS_AT_ONCE // (amplitudes * size + _TERMS), 1)
        for disc, members in groups.items():
            for start in range(0, len(members), at_once):
                chosen = members[start : start + at_once]
                values[chosen] = np.linalg.det(self._matrix(disc, z[chosen]))
        return np.where(w.imag < 0, values.conj(), values)

    def _disc_of(self, z: complex) -> _Disc:
        if abs(z) <= 2 * self._least_radius or z.imag > _STEEPEST * z.real:
            return _Disc(0, self._least_radius * 2 ** math.ceil(math.log2(max(abs(z) / self._least_radius, 1))))
        side = 2.0 ** math.floor(math.log2(z.real))  # of a square that is as far from the imaginary axis as it is wide
        return _Disc(side * complex(1.5, round(z.imag / side)), side / math.sqrt(2))

    def _matrix(self, disc: _Disc, z: Array) -> Array:
        """I - K for each z, bordered by the equation of the open class."""
        equation = self.equation
        if disc not in self._expansions:
            on = equation.on(self._mesh(disc), _DEGREE)
            centre = disc.centre if disc.centre.imag else disc.centre.real
            self._expansions[disc] = _series(on, centre - equation.decay, disc.radius), on.slots
        series, slots = self._expansions[disc]
        powers = np.vander((z - disc.centre) / disc.radius, _TERMS, increasing=True).T.copy()
        if np.isrealobj(series):  # a real product is four times as quick
            powers = powers.view(float)
        (m, size), width = equation.newborns.shape, series.shape[1]
        entering = np.empty((len(z), width, size), complex)
        entering[:, :m] = equation.newborns
        readings = np.zeros((len(equation.feed), len(z), size), complex)
        for terms, at_work in zip(series, slots, strict=True):
            response = (terms.reshape(-1, _TERMS) @ powers).view(complex).T.copy().reshape(-1, width, width)
            entering[:, m:] = equation.feed[at_work]
            outcome = response @ entering
            entering[:, :m] = outcome[:, :m]
            readings[at_work] += outcome[:, m:].swapaxes(0, 1)
        matrix = np.eye(size) - np.tensordot(equation.gather, readings, 1).swapaxes(0, 1)
        if (last := equation.open_class) is None:
            return matrix
        totals = (z - equation.decay)[:, None, None] * np.eye(m) - last.delta
        reading = np.broadcast_to(last.reading, (len(z), size, m))
        return np.block([[matrix, -reading], [-last.source - last.doses @ entering[:, :m], totals]])

    def _mesh(self, disc: _Disc) -> Array:
        equation = self.equation
        if disc.centre == 0:
            return divided(equation.edges, TURN / disc.radius)
        # The pieces grow as the perturbation that starts at an edge fades.
        damping, largest = disc.centre.real - disc.radius, abs(disc.centre) + disc.radius
        offsets = [0.0]
        while offsets[-1] * damping < FADED:
            offsets.append(offsets[-1] + (TURN + offsets[-1] * damping) / largest)
        cuts = equation.cells[:-1, None] + offsets
        return merge_edges(equation.edges, cuts[cuts < equation.cells[1:, None]])


def _series(on: Coefficients, centre: complex, radius: float) -> Array:
    """(pieces, outputs, inputs, terms): each piece's response, in powers of (w - centre) / radius."""
    pieces, n, m, at_work = on.source.shape
    series = np.empty((pieces, _TERMS, m + at_work, m + at_work), type(centre))
    at_once = max(_NUMBERS_AT_ONCE // (n * m) ** 2, 1)
    for start in range(0, pieces, at_once):
        part = slice(start, start + at_once)
        integrate = np.diff(on.edges)[part, None, None] * radau(n).integration
        slope = np.einsum("pij,pjcd->picjd", integrate, on.delta[part] - centre * np.eye(m))
        inverse = np.linalg.inv(np.eye(n * m) - slope.reshape(-1, n * m, n * m))
        respond = inverse @ np.kron(integrate, np.eye(m))  # to a source at the nodes
        from_start = inverse @ np.tile(on.doses[part], (1, n, 1))
        y = np.concatenate([from_start, respond @ on.source[part].reshape(-1, n * m, at_work)], axis=2)
        read = (on.weights[part, :, None, None] * on.reading[part]).swapaxes(1, 2).reshape(-1, at_work, n * m)
        respond *= -radius
        for term in range(_TERMS):
            series[part, term, :m], series[part, term, m:] = y[:, -m:], read @ y
            y = respond @ y
    sizes = np.abs(series).max(axis=(2, 3))
    if not np.all(sizes[:, -1] <= _CONVERGED * np.maximum(sizes.max(axis=1), 1)):
        raise ConvergenceError("the characteristic equation could not be resolved: the rates change too fast with age")
    return np.moveaxis(series, 1, -1).copy()
