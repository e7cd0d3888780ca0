"""A rectangle that holds every root to the right of a line, by Rouche's theorem.

Take the coefficients as constant between nodes, and let p = (w - delta)^-1 source and q = reading (w - delta)^-1.
Summing by parts splits K(w) into a local term and echoes:

    L(w) = INT reading p da - SUM q dp,        E(w) = -SUM_{s < a} dq(a) Phi(a, s) exp(-w (a - s)) dp(s),

where Phi carries a cohort from age s to a, and dp and dq are the changes from node to node. Only E oscillates with w,
and the sum of the moduli of its terms bounds it right of the line. Where the spectral radius of |(I - L)^-1| |E| is
below 1, det(I - K) has as many zeros as det(I - L). That is smooth, so its zeros are cheap to count at any height.

The bound is taken on a coarse mesh, so it is given a margin, and `numerics.roots` counts again on a larger rectangle.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from kermack._checks import Array
from kermack.compartments.stability.perturbation import Perturbation
from kermack.numerics.contour import Contours, OnContourError, TooLongError

_DEGREE = 4  # nodes on a piece: L has some four digits
_CLEAR = 0.6  # a root needs a gain of 1; the rest is the margin (arbitrary)
_RUNG, _RUNGS_TO_DOUBLE = 1.25, 3  # the ratio of the heights that are tried (arbitrary)
_STRIDE = 4.0  # the ratio of the right sides that are tried (arbitrary)
_LEAST_TURN = 25.0  # radians over all ages: a rectangle lower than this saves nothing (arbitrary)
_RAYS = np.exp(0.25j * np.pi * np.arange(3))  # directions in which K must have become small
_BEYOND_RATES = 4.0  # times the fastest rate: from there on K only falls (arbitrary)
_NEAR_POLE = 0.1  # a pole of L this near the line, relative to its height, counts as right of it (arbitrary)
_MOST_DOUBLINGS = 100  # arbitrary


class _Gains(NamedTuple):
    """What is known at one w. The gains bound spectral radii."""

    determinant: complex  # of I - L
    argument: float  # of that, summed over the eigenvalues: the continuous one, where the whole gain is below 1
    echo: float  # of (I - L)^-1 E
    whole: float  # of K


class Region:
    """Where the roots of one equation can lie.

    Attributes:
        radius: No root with Re w >= 0 is further from 0.
        right: No root has a larger real part.
    """

    def __init__(self, equation: Perturbation) -> None:
        self.equation, self._on = equation, equation.on(equation.edges, _DEGREE)
        on = self._on
        self._source = on.source @ equation.feed[on.slots][:, None]
        self._reading = equation.gather.T[on.slots].swapaxes(1, 2)[:, None] @ on.reading
        self._carried = self._propagators()
        self._envelopes: dict[float, Array] = {}
        self._known: dict[tuple[float, complex], _Gains] = {}
        self._poles: Array = equation.local_rates
        if equation.open_class is not None:
            self._poles = np.append(self._poles, np.linalg.eigvals(equation.open_class.delta))
        self._lowest = 1 / equation.span
        self.radius = self._radius(0.0, max(_BEYOND_RATES * equation.fastest, self._lowest))
        while self.radius > 2 * self._lowest and self._is_small(0.0, self.radius / 2):
            self.radius /= 2
        self.right = self.radius
        while self.right > _STRIDE**2 * self._lowest and self._is_empty_right_of(self.right / _STRIDE):
            self.right /= _STRIDE
        self._too_low = 0.0  # a height that was tried and had a root above it, or could have

    def height(self, line: float) -> float:
        """No root right of the line has a larger |Im w|."""
        near = self._poles.real > line - _NEAR_POLE * np.abs(self._poles.imag)
        # Where perturbations fade quickly, a taller rectangle costs little, and keeps clear of the real roots.
        least = max(_LEAST_TURN / self.equation.span, line + self.equation.decay)
        least = max(least, _RUNG * self._too_low, _RUNG * self._poles.imag[near].max(initial=0))
        rungs = _ladder(self._radius(line, max(self.radius - line, least)), least)
        count = 1
        while count < len(rungs) and self._gains(line, line + 1j * rungs[count]).echo < _CLEAR:
            count += 1
        while count > 1 and not self._is_empty_above(line, rungs[:count]):
            self._too_low, count = rungs[count - 1], max(count - _RUNGS_TO_DOUBLE, 1)
        return float(rungs[count - 1])

    def _is_small(self, line: float, radius: float) -> bool:
        return all(self._gains(line, line + radius * ray).whole < _CLEAR for ray in _RAYS)

    def _radius(self, line: float, radius: float) -> float:
        """The first doubling of `radius` at which K is too small for a root."""
        for _ in range(_MOST_DOUBLINGS):
            if self._is_small(line, radius):
                return radius
            radius *= 2
        raise TooLongError

    def _is_empty_above(self, line: float, rungs: Array) -> bool:
        """Whether there is no root right of the line and above the last of these falling heights."""
        across = line + np.append(rungs[::2], rungs[-1] / 2) + 1j * rungs[-1]
        return self._is_empty(line, np.concatenate([across, line + 1j * rungs[::-1]]))

    def _is_empty_right_of(self, line: float) -> bool:
        rungs = line + 1j * _ladder(self.radius, line / 2)
        return self._is_empty(line, np.concatenate([rungs, [line], rungs[::-1].conj()]))

    def _is_empty(self, line: float, path: Array) -> bool:
        """Whether a path right of the line, closed by an arc on which K is small, has no root inside."""
        if not all(self._gains(line, w).echo < _CLEAR for w in path):
            return False
        try:
            path, values = Contours(partial(self._determinants, line), self._lowest).trace(path)
        except (OnContourError, TooLongError):
            return False
        gains = [self._gains(line, w) for w in path]
        turn = np.angle(values[1:] / values[:-1]).sum() + gains[0].argument - gains[-1].argument
        return bool(abs(turn) < math.pi) and all(gain.echo < _CLEAR for gain in gains)

    def _determinants(self, line: float, w: Array) -> Array:
        return np.array([self._gains(line, one).determinant for one in w])

    def _gains(self, line: float, w: complex) -> _Gains:
        if w.imag < 0:
            mirrored = self._gains(line, w.conjugate())
            return mirrored._replace(determinant=mirrored.determinant.conjugate(), argument=-mirrored.argument)
        if (line, w) not in self._known:
            local, echoes = self._split(line, w)
            rest = np.eye(len(local)) - local
            values = np.linalg.eigvals(rest)
            echo, whole = _spectral_radius(np.abs(np.linalg.inv(rest)) @ echoes), _spectral_radius(abs(local) + echoes)
            self._known[line, w] = _Gains(values.prod(), np.angle(values).sum(), echo, whole)
        return self._known[line, w]

    def _split(self, line: float, w: complex) -> tuple[Array, Array]:
        """L(w), and the bound on the moduli of E(w)."""
        on, last, (m, size) = self._on, self.equation.open_class, self.equation.newborns.shape
        resolvent = np.linalg.inv(w * np.eye(m) - on.delta)
        p, q = resolvent @ self._source, self._reading @ resolvent
        dp, dq = np.diff(p, axis=1, prepend=0), np.diff(q, axis=1, prepend=0)
        dp[:, 0] -= on.doses @ np.concatenate([self.equation.newborns[None], p[:-1, -1]])
        dq[1:, 0] = q[1:, 0] @ on.doses[1:] - q[:-1, -1]
        dq[0, 0] = 0  # nothing comes before birth
        over_ages = ([0, 1, 3], [0, 1, 2])
        local = np.tensordot(self._reading, on.weights[..., None, None] * p, over_ages) - np.tensordot(q, dp, over_ages)
        at_end = -q[-1, -1]
        if last is not None:
            beyond = last.reading @ np.linalg.inv(w * np.eye(m) - last.delta)
            local += beyond @ (last.source + last.doses @ p[-1, -1])
            at_end = at_end + beyond @ last.doses
        sent = np.abs(dp).sum(axis=1).reshape(-1, size)
        heard = np.hstack([*np.abs(dq).sum(axis=1), np.abs(at_end)])
        return local, heard @ (self._envelope(line) @ sent)

    def _propagators(self) -> Array:
        """(edges, pieces, m, m): |Phi| exp(decay lag), from the start of each piece to each later edge."""
        on, m = self._on, len(self.equation.newborns)
        steps = expm(np.einsum("pn,pncd->pcd", on.weights, on.delta + self.equation.decay * np.eye(m)))
        carried = np.zeros((len(steps) + 1, len(steps), m, m))
        cohorts = np.zeros((len(steps), m, m))
        for piece, step in enumerate(steps):
            cohorts = on.doses[piece] @ cohorts
            cohorts[piece] = np.eye(m)
            carried[piece] = np.maximum(carried[piece], np.abs(cohorts))
            cohorts = step @ cohorts
            carried[piece + 1] = np.abs(cohorts)
        return carried

    def _envelope(self, line: float) -> Array:
        """The most that is carried from within one piece to another, as one matrix over pieces and compartments."""
        if line not in self._envelopes:
            edges, m = self._on.edges, len(self.equation.newborns)
            lags = np.maximum(edges[:, None] - edges[:-1], 0)
            carried = self._carried * np.exp(-(line + self.equation.decay) * lags)[..., None, None]
            carried[:, :-1] = np.maximum(carried[:, :-1], carried[:, 1:] * np.tri(*lags.shape)[:, 1:, None, None])
            carried[-1, -1] = np.maximum(carried[-1, -1], np.eye(m))
            self._envelopes = {line: carried.swapaxes(1, 2).reshape(len(edges) * m, -1)}
        return self._envelopes[line]


def _ladder(top: float, least: float) -> Array:
    """Falling heights, from `top` to no less than `least`."""
    return top / _RUNG ** np.arange(math.floor(math.log(top / least, _RUNG)) + 1)


def _spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else math.inf
