"""Solve v = g + W S (1 - exp(-v)): an implicit step of any size, and also the final size relation."""

import math

import numpy as np

from kermack._checks import Array
from kermack.numerics.jit import compiled


@compiled(inline=True)
def fall(initial: float, hazard: float, now: float, v: float) -> float:
    """S (1 - exp(-v)), for S = `now` = initial exp(-hazard), which may have underflowed."""
    return -now * math.expm1(-v) if v > -1 else now - initial * math.exp(min(-hazard - v, 0.0))


@compiled()
def largest_root(g: Array, coupling: Array, initial: Array, hazard: Array, active: Array, v: Array) -> None:
    """Put in `v` the largest root on the groups that `active` leads to, and zero on the others.

    The map is increasing and concave, so Newton's method from above falls monotonically to that root. Each
    iterate is formed from positive terms, not as a correction, so a root near zero keeps its digits.
    """
    d = len(g)
    grown = True
    while grown:
        grown = False
        for i in range(d):
            for j in range(d):
                if active[j] and not active[i] and coupling[i, j] * initial[j] > 0:
                    active[i] = grown = True
    system = np.zeros((d, d + 1))
    for i in range(d):
        v[i] = g[i] if active[i] else 0.0
        for j in range(d):
            if active[i] and active[j]:
                v[i] += coupling[i, j] * initial[j] * math.exp(-hazard[j])
    for _ in range(200):
        for i in range(d):
            system[i, d] = g[i] if active[i] else 0.0
        for j in range(d):
            x, now = max(v[j], -hazard[j]), initial[j] * math.exp(-hazard[j])
            slope = initial[j] * math.exp(-hazard[j] - x) if active[j] else 0.0
            intercept = fall(initial[j], hazard[j], now, x) - slope * x
            if abs(x) < 0.05:  # the series of exp(x) - 1 - x
                intercept, term = 0.0, x
                for k in range(2, 12):
                    term *= x / k
                    intercept += slope * term
            for i in range(d):
                system[i, j] = (i == j) - coupling[i, j] * slope
                system[i, d] += coupling[i, j] * intercept
        for k in range(d):  # an M-matrix needs no pivoting
            if not system[k, k] > 0:  # at a double root, to within rounding
                return
            for i in range(k + 1, d):
                factor = system[i, k] / system[k, k]
                for j in range(k + 1, d + 1):
                    system[i, j] -= factor * system[k, j]
        falling = False
        for i in range(d - 1, -1, -1):
            for j in range(i + 1, d):
                system[i, d] -= system[i, j] * system[j, d]
            system[i, d] /= system[i, i]
            new = max(system[i, d], -hazard[i])
            falling = falling or new < v[i] - 1e-15 * abs(new)
            v[i] = min(new, v[i])
        if not falling:
            return
