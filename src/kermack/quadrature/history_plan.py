"""Decide how each block of a convolution is summed: by interpolating its weights, directly, or not at all.

Time is cut into blocks of 32 steps, 64 steps, and so on. One block acts on a later one through the
weights at the lags between them. Where those weights are a polynomial to a *pointwise relative*
tolerance, 16 moments of the earlier block stand for all of it. The error is then relative to each term
of the sum, however widely the terms range, which an FFT cannot offer. Elsewhere the blocks are halved,
down to a direct sum. The plan depends on the weights alone.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack.numerics.jit import compiled

LEAF = 32
RANK = 16
_TOP = 8  # the largest blocks have LEAF << _TOP steps
_DIRECT_UP_TO = 2048
_TOLERANCE = 5e-13
_DEEP_TOLERANCE = 2e-11  # far down a tail, the samples themselves have fewer digits


class Plan(NamedTuple):
    backwards: Array  # (kernels, length): the weights, last lag first
    leaf: Array  # (RANK, LEAF): interpolation from the nodes of a leaf
    up: Array  # (levels, child, RANK, RANK): a block's basis at the nodes of its halves
    tasks: Array  # rows of (blocks back, index of matrix), or for direct sums (nearest, farthest) leaves back
    spans: Array  # (kernels, levels + 1, parity of the target, 2): rows of `tasks`; the last level is the direct sums
    matrices: Array  # (any, RANK, RANK)


def levels_for(steps: int) -> int:
    return 1 + min(max((steps // (16 * LEAF)).bit_length() - 1, 0), _TOP)


def padded(steps: int) -> int:
    """How many weights a sum over `steps` nodes needs: whole blocks of the largest size."""
    block = LEAF << (levels_for(steps) - 1)
    return -(-steps // block) * block


@lru_cache(maxsize=_TOP + 1)
def _interpolation(levels: int) -> tuple[Array, Array, Array]:
    """For each level the integer nodes, the basis at every step of a block (stacked), and `Plan.up`."""
    nodes, bases = [], []
    for level in range(levels):
        size, k = LEAF << level, np.arange(RANK // 2)
        half = np.maximum(np.round((size - 1) * np.sin(np.pi * k / (2 * RANK - 2)) ** 2), k)
        x = np.concatenate([half, size - 1 - half[::-1]])
        gaps = np.arange(size)[:, None] - x
        barycentric = 1 / np.prod((x[:, None] - x) / size + np.eye(RANK), axis=1)
        basis = barycentric / np.where(gaps == 0, 1e-200, gaps)
        nodes.append(x.astype(np.int64))
        bases.append(basis / basis.sum(axis=1, keepdims=True))
        bases[-1][nodes[-1]] = np.eye(RANK)
    up = np.zeros((levels, 2, RANK, RANK))
    for level in range(levels - 1):
        up[level] = [bases[level + 1][child * (LEAF << level) + nodes[level]] for child in (0, 1)]
    return np.array(nodes), np.concatenate(bases), up


def make_plan(weights: Sequence[Array], steps: int) -> Plan:
    """The plan for each array of `padded(steps)` weights."""
    levels = levels_for(steps)
    nodes, bases, up = _interpolation(levels)
    spans = np.zeros((len(weights), levels + 1, 2, 2), dtype=np.int64)
    tasks: list[Array] = []
    matrices, count = [], 0
    for kernel, row in enumerate(weights):
        found, blocks = _classify(
            np.ascontiguousarray(row, dtype=float), nodes, bases, steps > _DIRECT_UP_TO, spans[kernel]
        )
        spans[kernel] += sum(map(len, tasks))
        interpolated = found[:, 2] == 0
        found[interpolated, 1] += count
        count += len(blocks)
        tasks.append(found[:, :2])
        matrices.append(blocks)
    backwards = np.array([row[::-1] for row in weights], dtype=float)
    return Plan(backwards, bases[:LEAF].T.copy(), up, np.concatenate(tasks), spans, np.concatenate(matrices))


@compiled(reorder=True)
def _interpolates(a: Array, start: int, size: int, nodes: Array, basis: Array, slack: float) -> bool:
    picked = np.empty(RANK)
    for k in range(RANK):
        picked[k] = a[start + nodes[k]]
    for i in range(size):
        value = 0.0
        for k in range(RANK):
            value += basis[i, k] * picked[k]
        if not abs(value - a[start + i]) <= slack:
            return False
    return True


@compiled()
def _classify(a: Array, nodes: Array, bases: Array, compress: bool, spans: Array) -> tuple[Array, Array]:
    """Fill `spans`; return the tasks, with a third column that marks the direct ones, and the matrices."""
    levels, leaves = len(nodes), len(a) // LEAF
    least, most, peak = np.empty(leaves), np.empty(leaves), 0.0
    for leaf in range(leaves):
        low, high = np.inf, 0.0
        for i in range(leaf * LEAF, (leaf + 1) * LEAF):
            low, high = min(low, abs(a[i])), max(high, abs(a[i]))
        least[leaf], most[leaf], peak = low, high, max(peak, high)

    tasks, count = np.empty((4 * leaves + 8, 3), dtype=np.int64), 0
    chosen, kept = np.empty((2 * leaves + 8, 2), dtype=np.int64), 0
    split = np.ones(leaves + 2, dtype=np.bool_)  # by offset, one level up
    halved, matrix = np.zeros(leaves + 2, dtype=np.bool_), np.empty(leaves + 2, dtype=np.int64)
    for level in range(levels - 1, -1, -1):
        size, width = LEAF << level, 1 << level
        basis = bases[size - LEAF : 2 * size - LEAF]
        offsets = leaves >> level
        halved[0] = halved[offsets] = True
        for d in range(1, offsets):
            halved[d], matrix[d] = False, -1
            if not (split[d >> 1] or split[(d + 1) >> 1]):
                continue
            low, high = np.inf, 0.0
            for leaf in range((d - 1) * width, (d + 1) * width):
                low, high = min(low, least[leaf]), max(high, most[leaf])
            if high == 0:
                continue
            slack = low * (_DEEP_TOLERANCE if high < 1e-20 * peak else _TOLERANCE)
            smooth = compress and high < 500 * low
            for shift in (1, 2, 0):  # three windows, so that no kink can hide at the end of one
                smooth = smooth and _interpolates(a, (2 * d - shift) * size // 2, size, nodes[level], basis, slack)
            # Part of a block that passed must pass too, whatever rounding says: its halves would count twice.
            smooth = smooth or not (split[d >> 1] and split[(d + 1) >> 1])
            if smooth:
                matrix[d], chosen[kept, 0], chosen[kept, 1] = kept, level, d
                kept += 1
            halved[d] = not smooth
        # A block d back from a target of this parity has its parent (d + 1 - parity) // 2 back from the target's.
        for parity in range(2):
            spans[level, parity, 0] = count
            for d in range(1, offsets):
                if matrix[d] >= 0 and split[(d + 1 - parity) >> 1]:
                    tasks[count, 0], tasks[count, 1], tasks[count, 2] = d, matrix[d], 0
                    count += 1
            spans[level, parity, 1] = count
        for parity in range(2 if level == 0 else 0):
            spans[levels, parity, 0] = count
            for d in range(1, offsets):
                if halved[d] and split[(d + 1 - parity) >> 1]:
                    if count == spans[levels, parity, 0] or tasks[count - 1, 1] != d - 1:
                        tasks[count, 0], tasks[count, 2] = d, 1
                        count += 1
                    tasks[count - 1, 1] = d
            spans[levels, parity, 1] = count
        split, halved = halved, split

    matrices = np.empty((kept, RANK, RANK))
    for m in range(kept):
        level, d = chosen[m, 0], chosen[m, 1]
        for i in range(RANK):
            for j in range(RANK):
                matrices[m, i, j] = a[d * (LEAF << level) + nodes[level, i] - nodes[level, j]]
    return tasks[:count], matrices
