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
from kermack.numerics.products import add_product, add_rows, add_sliding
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


def _past_by_numpy(x: Array, far: Array, near: Array, channel: int, n: int) -> float:
    count = n % LEAF
    return far[channel, n] + near[channel, LEAF - count :].dot(x[channel, n - count : n])


@compiled(reorder=True, inline=True, work=lambda *_: 5, shortcut=_past_by_numpy)
def past(x: Array, far: Array, near: Array, channel: int, n: int) -> float:
    """The forcing plus the sum over all j < n."""
    count = n & (LEAF - 1)  # n % LEAF, without the test for a negative n
    total = far[U(channel), U(n)]
    for j in range(count):
        total += near[U(channel), U(LEAF - count + j)] * x[U(channel), U(n - count + j)]
    return total


@compiled(reorder=True, work=lambda history, leaf: 40 * len(history.x))
def open_leaf(history: History, leaf: int) -> None:
    """Add to `far`, on the steps of this leaf, all that the earlier leaves contribute.

    The leaf lies in block `leaf >> level` of a level, and `block & 1` tells which half of its parent a block is.
    """
    plan, kernel_of, x, far, _, moments, local = history
    backwards, basis, up, tasks, spans, matrices = plan
    levels, length = len(up), x.shape[1]
    if leaf == 0:
        return
    first, rank, width = leaf * LEAF, U(RANK), U(LEAF)  # a bare constant would be compiled for separately
    rows = 2 * length // LEAF  # of `moments`, where the blocks of a level begin at row rows - (rows >> level)
    top = 0  # blocks of this level and below begin here
    while top < levels - 1 and (leaf >> top) & 1 == 0:
        top += 1
    interpolated_channels = len(x) if len(matrices) else 0
    for c in range(interpolated_channels):
        # Upward pass: the moments of the leaf that has just ended, and of each block that ends with it.
        block_moments = moments[c, U(leaf - 1)]
        for k in range(RANK):
            block_moments[k] = 0.0
        add_product(block_moments, basis, x[c, first - LEAF : first], rank, width)
        for level in range(top):
            halves = rows - (rows >> level) + (leaf >> level) - 2
            block_moments = moments[c, U(rows - (rows >> (level + 1)) + (leaf >> (level + 1)) - 1)]
            for k in range(RANK):
                block_moments[k] = 0.0
            for half in range(2):
                add_rows(block_moments, up[level, half], moments[c, U(halves + half)], rank, rank)

        # Downward pass: each block that begins here takes its parent's values, then those of its interaction list.
        for level in range(top, -1, -1):
            block = leaf >> level
            parity = block & 1
            values = local[c, level]
            for i in range(RANK):
                values[i] = 0.0
            if level < levels - 1:  # the largest blocks have no parent
                add_product(values, up[level, parity], local[c, level + 1], rank, rank)
            for task in range(spans[kernel_of[c], level, parity, 0], spans[kernel_of[c], level, parity, 1]):
                back, matrix = tasks[task, 0], U(tasks[task, 1])
                if back > block:
                    break
                source = U(rows - (rows >> level) + block - back)
                add_product(values, matrices[matrix], moments[c, source], rank, rank)
        add_rows(far[c, first : first + LEAF], basis, local[c, 0], rank, width)  # from the leaf's nodes to its steps

    # Near field: direct sums over the runs of leaves whose weights could not be interpolated.
    for c in range(len(x)):
        kernel = U(kernel_of[c])
        for task in range(spans[kernel, levels, leaf & 1, 0], spans[kernel, levels, leaf & 1, 1]):
            start, stop = max(leaf - tasks[task, 1], 0) * LEAF, (leaf - tasks[task, 0] + 1) * LEAF
            if stop <= 0:
                break
            nearest = length - 1 - first
            lags = backwards[kernel, nearest + start - (LEAF - 1) : nearest + stop]
            add_sliding(far[c, first : first + LEAF], lags, x[c, start:stop])


def sums_before(history: History, n: int) -> Array:
    """`past` of every channel, for loops that run in Python. Call it once for each n = 0, 1, 2, ..."""
    if n % LEAF == 0:
        open_leaf(history, n // LEAF)
    return np.array([past(history.x, history.far, history.near, c, n) for c in range(len(history.x))])


@compiled(reorder=True, work=lambda history, start, stop: 0 if start else 2 * history.x.size)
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
