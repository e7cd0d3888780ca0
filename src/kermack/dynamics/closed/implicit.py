"""Solve v = g + W S (1 - exp(-v)): an implicit step of any size, and also the final size relation."""

import math

import numpy as np

from kermack._checks import Array
from kermack.numerics.jit import compiled

_MOST_ITERATIONS = 200  # arbitrary; at a double root, where it is slowest, Newton's method gains a bit in each
_RTOL = 1e-15  # a few roundings
_SMALL = 0.05  # arbitrary: below it exp(x) - 1 - x is summed as a series, since the difference loses digits
_LAST_POWER = 11  # of that series: the next term is below rounding


@compiled(inline=True)
def fall(initial: float, hazard: float, now: float, v: float) -> float:
    """S (1 - exp(-v)), for S = `now` = initial exp(-hazard), which may have underflowed."""
    return -now * math.expm1(-v) if v > -1 else now - initial * math.exp(min(-hazard - v, 0.0))


@compiled(work=lambda g, *_: 40 * len(g) + 8 * len(g) ** 2 + len(g) ** 3)
def largest_root(g: Array, coupling: Array, initial: Array, hazard: Array, active: Array, v: Array) -> None:
    """Put in `v` the largest root on the groups that `active` leads to, and zero on the others.

    Newton's method, from the value at which everyone is infected. Each iterate solves the tangent equations by
    Gaussian elimination. It is formed from positive terms, not as a correction, so a root near zero keeps its digits.

    Invariant: the map is increasing and concave, so the iterates fall, and never pass below the root.
    """
    d = len(g)
    grown = True
    while grown:  # activate every group that an active one can infect
        grown = False
        for i in range(d):
            for j in range(d):
                if active[j] and not active[i] and coupling[i, j] * initial[j] > 0:
                    active[i] = grown = True
    tangent = np.zeros((d, d + 1))
    for i in range(d):
        v[i] = g[i] if active[i] else 0.0
        for j in range(d):
            if active[i] and active[j]:
                v[i] += coupling[i, j] * initial[j] * math.exp(-hazard[j])
    for _ in range(_MOST_ITERATIONS):
        for i in range(d):
            tangent[i, d] = g[i] if active[i] else 0.0
        for j in range(d):
            x, now = max(v[j], -hazard[j]), initial[j] * math.exp(-hazard[j])
            slope = initial[j] * math.exp(-hazard[j] - x) if active[j] else 0.0
            intercept = fall(initial[j], hazard[j], now, x) - slope * x
            if abs(x) < _SMALL:  # the series of exp(x) - 1 - x
                intercept, term = 0.0, x
                for k in range(2, _LAST_POWER + 1):
                    term *= x / k
                    intercept += slope * term
            for i in range(d):
                identity = 1.0 if i == j else 0.0
                tangent[i, j] = identity - coupling[i, j] * slope
                tangent[i, d] += coupling[i, j] * intercept
        for k in range(d):  # an M-matrix needs no pivoting
            if not tangent[k, k] > 0:  # at a double root, to within rounding
                return
            for i in range(k + 1, d):
                factor = tangent[i, k] / tangent[k, k]
                for j in range(k + 1, d + 1):
                    tangent[i, j] -= factor * tangent[k, j]
        falling = False
        for i in range(d - 1, -1, -1):  # back substitution
            for j in range(i + 1, d):
                tangent[i, d] -= tangent[i, j] * tangent[j, d]
            tangent[i, d] /= tangent[i, i]
            new = max(tangent[i, d], -hazard[i])
            falling = falling or new < v[i] - _RTOL * abs(new)
            v[i] = min(new, v[i])
        if not falling:
            return
