"""History sums, SUM_{j<n} a[n - j] x[j], by a one-dimensional fast multipole method with polynomial interpolation.

Time is cut into a binary tree of blocks, whose leaves have LEAF steps. A finished block is condensed into RANK moments
(the upward pass). Where the weights are smooth, the moments of an earlier block give its contribution at the nodes of
a later one, and that is interpolated down to single steps (the downward pass). The rest, the near field, is summed
directly. `history_plan` decides which is which. For weights that are smooth but for a few kinks, the time is linear.

Invariant: each term enters once, with a weight that is right to a relative tolerance, and no x[j] with j >= n is used.
So x may be found as the sum goes: a step loop calls `open_leaf` at every multiple of LEAF and `past` at every step,
and writes x[n].
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack._progress import chunks
from kermack.numerics.jit import compiled
from kermack.quadrature.history_plan import LEAF, RANK, Plan, make_plan, padded

U = np.uint64  # an unsigned index needs no test for wrapping around, which lets loops vectorise
Plans = dict[tuple[int, ...], Plan]
_LEAVES_PER_CHUNK = 2048  # over all channels, between returns to Python; arbitrary


class History(NamedTuple):
    """Several sums side by side, one for each channel."""

    plan: Plan
    kernel_of: Array  # (channels,): the row of the plan's weights
    x: Array  # (channels, length): the terms, which the caller writes
    far: Array  # (channels, length): any forcing, plus what earlier leaves contribute
    near: Array  # (channels, LEAF): the weights at lags LEAF..1
    moments: Array  # (channels, blocks of every level, RANK)
    local: Array  # (channels, levels, RANK): what reaches the current block of each level, at its nodes


def new_history(weights: Sequence[Array], steps: int, plans: Plans | None = None) -> History:
    """One channel for each array of weights. Channels given the same array share a plan.

    Each array needs `steps` weights at least, and is best given `padded(steps)`: see `make_plan`.
    `plans` keeps the plan for later sums over the same arrays, which the caller must keep alive.
    """
    distinct = {id(row): row for row in weights}
    places = {key: k for k, key in enumerate(distinct)}
    kernel_of = np.array([places[id(row)] for row in weights])
    if plans is None:
        plans = {}
    key = (steps, *distinct)
    if key not in plans:
        plans[key] = make_plan(list(distinct.values()), steps)
    plan, channels, length = plans[key], len(weights), padded(steps)
    near = np.zeros((channels, LEAF))
    near[:, 1:] = plan.backwards[kernel_of, -LEAF:-1]
    x, far = np.zeros((channels, length)), np.zeros((channels, length))
    moments, local = np.empty((channels, 2 * length // LEAF, RANK)), np.zeros((channels, len(plan.up), RANK))
    return History(plan, kernel_of, x, far, near, moments, local)


@compiled(reorder=True, inline=True)
def past(x: Array, far: Array, near: Array, channel: int, n: int) -> float:
    """The forcing plus the sum over all j < n."""
    count = n & (LEAF - 1)  # n % LEAF, without the test for a negative n
    total = far[U(channel), U(n)]
    for j in range(count):
        total += near[U(channel), U(LEAF - count + j)] * x[U(channel), U(n - count + j)]
    return total


@compiled(reorder=True)
def open_leaf(history: History, leaf: int) -> None:
    """Add to `far`, on the steps of this leaf, all that the earlier leaves contribute.

    The leaf lies in block `leaf >> level` of a level, and `block & 1` tells which half of its parent a block is.
    """
    plan, kernel_of, x, far, _, moments, local = history
    backwards, basis, up, tasks, spans, matrices = plan
    levels, length = len(up), x.shape[1]
    if leaf == 0:
        return
    first = leaf * LEAF
    rows = 2 * length // LEAF  # of `moments`, where the blocks of a level begin at row rows - (rows >> level)
    top = 0  # blocks of this level and below begin here
    while top < levels - 1 and (leaf >> top) & 1 == 0:
        top += 1
    interpolated_channels = len(x) if len(matrices) else 0
    for c in range(interpolated_channels):
        # Upward pass: the moments of the leaf that has just ended, and of each block that ends with it.
        for k in range(RANK):
            total = 0.0
            for i in range(LEAF):
                total += basis[k, i] * x[c, U(first - LEAF + i)]
            moments[c, leaf - 1, k] = total
        for level in range(top):
            halves = rows - (rows >> level) + (leaf >> level) - 2
            whole = U(rows - (rows >> (level + 1)) + (leaf >> (level + 1)) - 1)
            for k in range(RANK):
                total = 0.0
                for i in range(RANK):
                    total += up[level, 0, i, k] * moments[c, U(halves), i]
                    total += up[level, 1, i, k] * moments[c, U(halves + 1), i]
                moments[c, whole, k] = total

        # Downward pass: each block that begins here takes its parent's values, then those of its interaction list.
        for level in range(top, -1, -1):
            block = leaf >> level
            parity = block & 1
            parent_nodes = RANK if level < levels - 1 else 0  # the largest blocks have no parent
            for i in range(RANK):
                total = 0.0
                for k in range(parent_nodes):
                    total += up[level, parity, i, k] * local[c, level + 1, k]
                local[c, level, i] = total
            for task in range(spans[kernel_of[c], level, parity, 0], spans[kernel_of[c], level, parity, 1]):
                back, matrix = tasks[task, 0], U(tasks[task, 1])
                if back > block:
                    break
                source = U(rows - (rows >> level) + block - back)
                for i in range(RANK):
                    total = 0.0
                    for k in range(RANK):
                        total += matrices[matrix, i, k] * moments[c, source, k]
                    local[c, level, i] += total
        # From the nodes of the leaf to each of its steps.
        for k in range(RANK):
            value = local[c, 0, k]
            for i in range(LEAF):
                far[c, U(first + i)] += basis[k, i] * value

    # Near field: direct sums over the runs of leaves whose weights could not be interpolated.
    for c in range(len(x)):
        kernel = U(kernel_of[c])
        for task in range(spans[kernel, levels, leaf & 1, 0], spans[kernel, levels, leaf & 1, 1]):
            start, stop = max(leaf - tasks[task, 1], 0) * LEAF, (leaf - tasks[task, 0] + 1) * LEAF
            if stop <= 0:
                break
            for n in range(first, first + LEAF, 4):  # four targets share each load of x
                s0 = s1 = s2 = s3 = 0.0
                shift = length - 1 - n
                for j in range(start, stop):
                    term = x[c, U(j)]
                    s0 += backwards[kernel, U(shift + j)] * term
                    s1 += backwards[kernel, U(shift + j - 1)] * term
                    s2 += backwards[kernel, U(shift + j - 2)] * term
                    s3 += backwards[kernel, U(shift + j - 3)] * term
                far[c, n] += s0
                far[c, n + 1] += s1
                far[c, n + 2] += s2
                far[c, n + 3] += s3


def sums_before(history: History, n: int) -> Array:
    """`past` of every channel, for loops that run in Python. Call it once for each n = 0, 1, 2, ..."""
    if n % LEAF == 0:
        open_leaf(history, n // LEAF)
    return np.array([past(history.x, history.far, history.near, c, n) for c in range(len(history.x))])


@compiled(reorder=True)
def _finish(history: History, start: int, stop: int) -> None:
    """Turn `far` into the whole sum over j < n, on the leaves from `start` to `stop`."""
    x, far, near = history.x, history.far, history.near
    for leaf in range(start, stop):
        open_leaf(history, leaf)
        for c in range(len(x)):
            for n in range(leaf * LEAF, (leaf + 1) * LEAF):
                far[c, n] = past(x, far, near, c, n)


def convolve(weights: Sequence[Array], x: Array, plans: Plans | None = None) -> Array:
    """SUM_{j<=n} weights[c][n - j] x[c, j], for terms that are all known."""
    steps = x.shape[1]
    history = new_history(weights, steps, plans)
    history.x[:, :steps] = x
    for start, stop in chunks(math.ceil(steps / LEAF), max(_LEAVES_PER_CHUNK // len(x), 1)):
        _finish(history, start, stop)
    return history.far[:, :steps] + np.array([row[0] for row in weights])[:, None] * x
