"""The step loop of every closed model and every scheme: time marching of a discrete Volterra equation.

A step sums the history, and then solves D u = g + coupling (new cases) for its own cases: by fixed-point iteration
where that contracts, and otherwise by Newton's method. D u is added to u by Kahan's compensated summation.

Invariant: u is never negative, so S is at most S(0), and u does not fall in a step whose D u is not negative.
"""

import math

import numpy as np

from kermack._checks import Array
from kermack.dynamics.closed.implicit import fall, largest_root
from kermack.numerics.jit import compiled
from kermack.quadrature.history import History, U, open_leaf, past
from kermack.quadrature.history_plan import LEAF

_CONTRACTING = 0.3  # below this gain, plain iteration beats Newton's method
_MOST_SWEEPS = 60  # arbitrary, and about twice what a gain of `_CONTRACTING` needs to reach rounding
_ROUNDING = 1e-16  # relative: the iteration stops when its next change would be lost
_LARGE_CHANGE = 0.5  # arbitrary: after a larger D u, S is recomputed from u, since a subtraction would lose digits
_FEWEST_CASES = 1e-305  # fewer count as 0, just short of the subnormal floats


@compiled(reorder=True, inline=True, shortcut=lambda matrices, k, i, vector: matrices[k, i].dot(vector))
def _row_times(matrices: Array, k: int, i: int, vector: Array) -> float:
    """matrices[k, i] @ vector."""
    total = 0.0
    for j in range(len(vector)):
        total += matrices[U(k), U(i), U(j)] * vector[U(j)]
    return total


@compiled(work=lambda history, hazard, *rest: 0 if rest[-2] else (6 + 12 * len(hazard)) * hazard.shape[1], loop=True)
def march(
    history: History,
    hazard: Array,  # (groups, nodes): u
    carry: Array,  # what rounding has dropped from u
    initial: Array,  # S(0)
    mixing: Array,  # (stages, groups, channels)
    coupling: Array,  # (stages, groups, groups): the part of the step's own cases in D u
    gains: Array,  # (stages,): a bound on coupling S
    stage: Array,  # (nodes,)
    factors: Array | None,  # (nodes,): on the mixing of each step. With None, the compiler drops the work.
    unvaccinated: Array | None,  # (groups, nodes): the share of S(0) exp(-u) that each step can infect
    instant: Array,  # (channels,): the weights at lag 0
    shedding: Array,
    rational: bool,
    known: int,
    start: int,
    stop: int,
) -> None:
    """Fill nodes start..stop of `hazard`, of `history.x` with D y, and of `history.far` with D Phi."""
    x, far, near = history.x, history.far, history.near
    d, channels = len(initial), len(instant)
    flow, g, v, cases = np.empty(channels), np.empty(d), np.empty(d), np.empty(d)
    now, before, active = np.empty(d), np.empty(d), np.empty(d, dtype=np.bool_)
    at_risk, weighted = initial.copy(), np.empty(d)
    for n in range(start, stop):
        if n % LEAF == 0:
            open_leaf(history, n // LEAF)
        if n < known:
            continue
        k = stage[n]
        factor = 1.0 if factors is None else factors[n]
        gain = factor * gains[k]
        if unvaccinated is not None:
            for i in range(d):
                at_risk[i] = initial[i] * unvaccinated[i, n]
                now[i] = at_risk[i] * math.exp(-hazard[i, n - 1])
        elif n in (start, known):
            for i in range(d):
                now[i] = at_risk[i] * math.exp(-hazard[i, n - 1])
        for c in range(channels):
            flow[c] = past(x, far, near, c, n)
        for i in range(d):
            v[i] = g[i] = factor * _row_times(mixing, k, i, flow)
            before[i] = hazard[i, U(n - 1)]

        if gain > _CONTRACTING:
            for i in range(d):
                active[i] = g[i] != 0
                weighted[i] = factor * at_risk[i]  # the coupling only ever multiplies this
            largest_root(g, coupling[k], weighted, before, active, v)
        elif gain > 0:
            for i in range(d):  # carry on the trend of the last two steps
                cases[i] = max(2 * x[i, U(n - 1)] - x[i, U(n - 2)], 0.0) if n > 2 else 0.0
            for sweep in range(_MOST_SWEEPS):
                settled = sweep > 0
                for i in range(d):
                    new = g[i] + factor * _row_times(coupling, k, i, cases)
                    settled = settled and abs(new - v[i]) * gain <= _ROUNDING * abs(new)
                    v[i] = new
                if settled:
                    break
                for i in range(d):
                    cases[i] = fall(at_risk[i], before[i], now[i], v[i])

        shed = 0.0
        for i in range(d):
            change = max(v[i], -before[i])
            if rational:
                new_cases, change = now[i] * change / (1 + change), math.log1p(change)
            else:
                new_cases = fall(at_risk[i], before[i], now[i], change)
            # Compensated, or the tail of a long run would be rounded away.
            total = before[i] + (change - carry[i])
            total = max(total, before[i] if change >= 0 else 0.0)
            carry[i] = (total - before[i]) - (change - carry[i])
            hazard[i, U(n)] = total
            if n % LEAF == 0 or abs(change) > _LARGE_CHANGE:
                now[i] = at_risk[i] * math.exp(-total)
            else:
                now[i] -= new_cases
            x[i, U(n)] = new_cases if abs(new_cases) > _FEWEST_CASES else 0.0
            far[i, U(n)] = flow[i] + instant[i] * new_cases
            if channels > d:
                shed += shedding[i] * far[i, U(n)]
        if channels > d:
            x[d, n], far[d, n] = shed, flow[d] + instant[d] * shed
