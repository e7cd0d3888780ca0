"""A kernel on the cells ((k - 1) h, k h] of a grid, with its fixed delays. The first cell includes age 0."""

import math
from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack.kernels.base import Kernel
from kermack.kernels.grid import cell_moments
from kermack.kernels.profile import JUST_BEFORE

_NEAR_SUBNORMAL = 1e-300  # smaller moments become zero, as subnormal numbers are slow


class Moments(NamedTuple):
    """On each cell, the integrals of a kernel against the falling and the rising half of a hat function."""

    falling: Array
    rising: Array

    @property
    def masses(self) -> Array:
        return self.falling + self.rising

    @property
    def hats(self) -> Array:
        """At lag k, the share of what enters evenly over one cell that the kernel passes on to the cell k later."""
        return self.falling + np.append(0, self.rising[:-1])


def moments(kernel: Kernel, step: float, count: int, discount: float = 0.0, tail: float = 0.0) -> Moments:
    """Those of the kernel times exp(-discount t). The exponential is taken as linear on each cell.

    A `tail` of at most that share of the mass may be left out.
    """
    falling, rising = np.zeros(count), np.zeros(count)
    spread = kernel._without_atoms
    used = math.ceil(min(last_age(spread, tail) / step, count))
    if used:
        falling[:used], rising[:used] = cell_moments(spread, step, used)
    for age, mass in kernel._atoms:
        cell = max(math.ceil(age * JUST_BEFORE / step) - 1, 0)
        if cell < count:
            position = min(age / step - cell, 1)
            falling[cell] += mass * (1 - position)
            rising[cell] += mass * position
            used = max(used, cell + 1)
    alive = np.exp(-discount * step * np.arange(used + 1))
    for values, share in ((falling[:used], alive[:-1]), (rising[:used], alive[1:])):
        values *= share
        values[values < _NEAR_SUBNORMAL] = 0
    return Moments(falling, rising)


def cell_masses(kernel: Kernel, step: float, count: int) -> Array:
    return moments(kernel, step, count).masses


def last_age(kernel: Kernel, tail: float = 0.0) -> float:
    """An age beyond which the density has at most this share of its mass. With 0, it is zero or has underflowed."""
    if not kernel._terms:
        return 0.0
    profile = kernel._profile
    needed = np.flatnonzero(profile.tail() > tail if tail else profile.values > 0)
    return float(np.append(profile.t, math.inf)[needed[-1] + 1]) if needed.size else 0.0
