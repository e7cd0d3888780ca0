"""The two kernels of the endemic model as the continuous equations or the scheme see them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack._errors import ModelError
from kermack.kernels.base import Kernel
from kermack.kernels.grid import GridTransform, samples

_MISSED = 1e-6  # a grid that sees less than this share of a kernel's mass has missed it; arbitrary
# A kernel that changes no faster than t to this power has lost its ripples in the transform by the frequency at
# which a graded contour (see `contour.GRADING`) stops resolving them.
_STEEP = 15

# Bounding a transform. Values are arbitrary, unless a reason is given.
_PAST_HORIZON = 1.01  # samples are kept up to this multiple of the age at which the kernel is negligible
_LARGEST_EXPONENT = 600  # exp overflows at 709, and sums of these values must not
_NEARLY_ALL = 0.999  # the share of the mass that comes before the longest lag
_MARGIN = 1.1  # for what lies between the samples
_SPLITS = 60  # about how many ages are tried for splitting the integral
_NEGLIGIBLE = 1e-9  # of the largest weight: a steep flank below this does not count
_TINY = 1e-300  # keeps a logarithm finite

# Total variation. Values are arbitrary.
_BESIDE_JUMP = 1e-13  # a jump is sampled at this relative distance on either side
_ZOOMS, _ZOOM_POINTS = 5, 33  # each zoom narrows the bracket of a turning point 16 times


class Lags(NamedTuple):
    """The ages that set how quickly a transform varies with frequency."""

    longest: float  # nearly all of the mass is earlier
    sharp: float  # the last jump, kink or steep flank before that

    def including(self, other: "Lags") -> "Lags":
        return Lags(*map(max, self, other))


class Transforms:
    """`infectivity(w)` is the transform of exp(-mu t) A over its value `mass` at 0; `memory(w)` is 1 at 0 too.

    `discount` is the mortality that `infectivity` does not yet include.
    """

    def __init__(self, infectivity: Kernel, memory: Kernel, discount: float, step: float | None) -> None:
        self.kernels, self.discount, self.step = (infectivity, memory), discount, step
        self.atom = memory._atom / memory.integral
        self._a: Callable[[Array], Array] = infectivity._laplace
        self.memory_weight = 1 / memory.integral
        self.mass = self.exact_mass = max(float(self._a(np.array([discount + 0j]))[0].real), 0.0)
        if step is None:
            return
        self._a = self._grid = GridTransform(infectivity, step)
        self.mass = max(float(self._a(np.array([discount + 0j]))[0].real), 0.0)
        self._k, self._first = GridTransform(memory, step), step * float(samples(memory, step, 1)[0])
        remembered = self._first + float(self._k(np.zeros(1, complex))[0].real)
        self.memory_weight = (1 - self.atom) / remembered if remembered else 0.0
        for name, seen, whole in (("infectivity", self.mass, self.exact_mass), ("memory", remembered, 1 - self.atom)):
            if seen < _MISSED * whole:
                kernel = infectivity if name == "infectivity" else memory
                raise ModelError(f"at step={step:g} the grid misses the {name}, {kernel!r}: use a smaller step")

    def infectivity(self, w: Array) -> Array:
        return self._a(w + self.discount) / self.mass

    def memory(self, w: Array) -> Array:
        if self.step is None:
            return self.memory_weight * self.kernels[1]._laplace(w)
        # M[n + 1] is made of F[n] and earlier, hence one more factor z. The atom acts at once.
        return self.atom + self.memory_weight * np.exp(-w * self.step) * (self._first + self._k(w))

    def derivative(self, w: Array) -> Array:
        """What d/dt becomes: w, or (1 - z) / h."""
        return w if self.step is None else -np.expm1(-w * self.step) / self.step

    def floor(self, with_memory: bool) -> float:
        """The transforms are reliable to the right of this."""
        if self.step is None:
            a, k = map(reach, self.kernels)
        else:
            a, k = self._grid.reach, self._k.reach
        return min(max(a - self.discount, k if with_memory else -math.inf), 0.0)

    def envelopes(self, x: float, frequencies: Array, with_memory: bool) -> tuple[Array, Array, Lags]:
        """Bounds on both transforms for Re w >= x and |Im w| >= each frequency, and the lags that matter."""
        # The scheme's sum over the infectivity leaves out age 0, and that over the memory does not.
        first_age, first_memory = (None, None) if self.step is None else (self.step / 2, 0.0)
        a, lag = envelope(self.kernels[0], x + self.discount, frequencies, first_age)
        if not with_memory or self.atom == 1:
            return a / self.mass, np.ones(len(a)), lag
        k, remembered = envelope(self.kernels[1], x, frequencies, first_memory)
        delay = math.exp(-x * (self.step or 0))
        return a / self.mass, self.atom + self.memory_weight * delay * k, lag.including(remembered)


def reach(kernel: Kernel) -> float:
    """Where its transform ends. A tail slower than exponential can still be cut where it is lost in rounding."""
    return max((part._abscissa or part._profile.reach for _, part in kernel._terms), default=-math.inf)


def envelope(kernel: Kernel, x: float, frequencies: Array, first: float | None) -> tuple[Array, Lags]:
    """By parts, a transform is at most the mass before any age, plus the variation after it over the frequency.

    A sum over a grid that begins after `first` needs the variation alone.
    """
    profile = kernel._profile
    keep = profile.t <= _PAST_HORIZON * profile.horizon(x)
    t = profile.t[keep]
    with np.errstate(divide="ignore"):
        tilted = np.exp(np.minimum(np.log(profile.values[keep]) - x * t, _LARGEST_EXPONENT))
    variation = tilted + np.cumsum(np.abs(np.diff(tilted, append=0))[::-1])[::-1]
    mass = np.cumsum(np.maximum(tilted, np.append(0, tilted[:-1])) * np.diff(t, prepend=0))
    lag = _lags(t[: np.argmax(mass >= _NEARLY_ALL * mass[-1]) + 2], tilted, kernel.breakpoints)
    if first is not None:
        return _MARGIN * variation[max(int(np.searchsorted(t, first)) - 1, 0)] / frequencies, lag
    splits = slice(None, None, max(len(t) // _SPLITS, 1))
    head = mass[splits]
    if x <= 0:  # exp(-x t) >= 1, so the head is at least the kernel's own mass
        head = np.maximum(head, kernel._cumulative(t[splits]))
    return _MARGIN * (head + variation[splits] / frequencies[:, None]).min(axis=1), lag


def _lags(t: Array, values: Array, breakpoints: tuple[float, ...]) -> Lags:
    """The longest lag and the last sharp feature, from samples that end one past the longest lag."""
    weights = values[: len(t)] * t
    logs = np.log(np.maximum(weights, _NEGLIGIBLE * weights.max() + _TINY))
    steep = t[1:][np.abs(np.diff(logs)) > _STEEP * np.diff(np.log(t))]
    longest = float(t[-2:][0])
    # A kernel that is cut off has its last jump just after nearly all of its mass.
    sharp = max([steep.max(initial=0), *(age for age in breakpoints if age < 2 * longest)])
    return Lags(longest, min(float(sharp), longest))


def total_variation(kernel: Kernel, mortality: float) -> float:
    """INT |d/dt exp(-mu t) A|, jumps included."""

    def value(t: Array) -> Array:
        return kernel._density(t) * np.exp(-mortality * t)

    jumps = np.array(kernel.breakpoints)
    t = np.union1d(
        np.append(0, kernel._profile.t), np.concatenate([jumps * (1 - _BESIDE_JUMP), jumps * (1 + _BESIDE_JUMP)])
    )
    y = value(t)
    if y.max() == math.inf:
        return math.inf
    slopes = np.sign(np.diff(y))
    for k in np.flatnonzero(slopes[:-1] * slopes[1:] < 0) + 1:  # close in on each turning point
        lo, hi = t[k - 1], t[k + 1]
        sign = slopes[k - 1]  # 1 at a maximum, -1 at a minimum
        for _ in range(_ZOOMS):
            x = np.linspace(lo, hi, _ZOOM_POINTS)
            heights = sign * value(x)
            best = int(heights.argmax())
            lo, hi = x[max(best - 1, 0)], x[min(best + 1, _ZOOM_POINTS - 1)]
            y[k] = sign * max(heights[best], sign * y[k])
    return float(np.abs(np.diff(y, append=0)).sum())
