"""Stability of an equilibrium, from the roots of its characteristic equation.

    (D(w) + mu) (1 - R a(w) (1 + c k(w))) + beta F = 0

a and k are the transforms of infectivity and memory, scaled to 1 at w = 0, and D(w) is w, or (1 - z) / h
for the scheme. R is 1 at the endemic equilibrium. At the disease-free one it is R0, and c = F = 0.

Bounds on a and k give a rectangle that holds every root right of a line, and `numerics.roots` searches it.
"""

import math
from functools import cache

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError
from kermack.core.stability import Stability
from kermack.dynamics.endemic.transforms import Transforms
from kermack.numerics.contour import Bounds
from kermack.numerics.roots import Problem, rightmost

# Bounding the roots. Values are arbitrary, unless a reason is given.
_SLOWEST = 0.01  # over the longest lag: the lowest frequency tried
_FREQUENCY_RATIO, _FREQUENCIES = 1.15, 220  # the heights tried for the rectangle
_PER_OCTAVE = 5  # 1.15**5 is about 2
_FIRST_OCTAVE, _LAST_OCTAVE = 3, 70  # above the slowest rate: the right sides tried
_CLEAR_ABOVE, _CLEAR_RIGHT = 0.95, 0.9  # a root needs a loop gain of 1; these leave a margin
_PHASE_STEP = 1.5  # radians by which exp(-w lag) may turn between points; under pi / 2
_TINY = 1e-300  # avoids a division by 0
_PAST_NYQUIST = 1.0371  # the top side, over pi / h: clear of a root at z < 0
_AT_NYQUIST = 1e-8  # a root this near to Im w = pi / h has a real z, and is its own conjugate

# A root is too near the axis to call within the sum of three margins. All are arbitrary.
_MARGIN = 1e-10  # of its modulus
_MARGIN_PER_ERROR = 10  # of its modulus, times the error of the feedback
_MARGIN_AT_ZERO = 1e-13  # of the spacing

# The sufficient conditions. All but the first are arbitrary.
_LEAST_FEEDBACK = -2  # from the paper
_SPAN = 1e6  # highest over lowest frequency tested
_POINTS_FOR_SIGN, _POINTS_FOR_SHAPE = 600, 8  # to test for a positive definite kernel, and for an exponential one
_SIGN_TOLERANCE, _SHAPE_TOLERANCE = 1e-12, 1e-6
_LONGEST_MEAN = 1e100  # stands for an infinite mean


@np.errstate(all="ignore")  # trial points may overflow; a value that counts is checked where it is used
def analyse(transforms: Transforms, mu: float, number: float, feedback: float, error: float, force: float) -> Stability:
    """The verdict for R = `number`, c = `feedback` (known to within `error`) and beta F = `force`."""
    step, remembers = transforms.step, feedback != 0

    def characteristic(w: Array) -> Array:
        loop = number * transforms.infectivity(w)
        if remembers:
            loop = loop * (1 + feedback * transforms.memory(w))
        if not force:
            return 1 - loop
        return (transforms.derivative(w) + mu) * (1 - loop) + force

    @cache
    def bounds(x: float) -> Bounds:
        """A root needs R |a| (1 + |c k|) + beta F / |D + mu| >= 1, which fails at high frequencies."""
        frequencies = slowest * _FREQUENCY_RATIO ** np.arange(_FREQUENCIES + _PER_OCTAVE * octaves)
        effective = np.sin(np.minimum(frequencies * step, math.pi / 2)) / step if step else frequencies
        a, k, lags = transforms.envelopes(x, effective, remembers)
        clear = number * a * (1 + abs(feedback) * k) + force / effective < _CLEAR_ABOVE
        height = float(frequencies[clear.argmax()]) if clear.any() else math.inf
        spacing, coarse = (_PHASE_STEP / max(lag + (step or 0), _TINY) for lag in lags)
        return Bounds(min(height, ceiling), spacing, coarse)

    # The scheme's roots repeat with the period 2 pi / h. Go a little past z < 0, where one may lie.
    ceiling = _PAST_NYQUIST * math.pi / step if step else math.inf
    longest = transforms.envelopes(0.0, np.ones(1), remembers)[2].longest
    slowest = _SLOWEST / longest
    octaves = math.ceil(math.log2(1 + mu * longest))  # by which a heavy tail outlasts a lifetime
    # For Re w >= 0 the term in beta F only helps, and the transforms are largest on the real axis.
    x = slowest * 2.0 ** np.arange(_FIRST_OCTAVE, _LAST_OCTAVE + octaves) + 0j
    gain = number * transforms.infectivity(x).real * (1 + abs(feedback) * transforms.memory(x).real)
    clear = gain < _CLEAR_RIGHT
    if not clear.any():
        raise ConvergenceError("the growth rate is too large to bound: check the units of the kernels")
    right = float(x[clear.argmax()].real)
    upper, line = rightmost(Problem(characteristic, transforms.floor(remembers), right, bounds, ceiling))

    roots = _with_conjugates(upper, step)
    margin = (_MARGIN + _MARGIN_PER_ERROR * error) * np.abs(roots) + _MARGIN_AT_ZERO * bounds(0.0).spacing
    unstable = int(np.sum(roots.real > margin))
    if unstable:
        verdict = "unstable"
    elif line > 0 or np.any(roots.real >= -margin):
        verdict = "marginal"
    else:
        verdict = "stable"
    conditions = _conditions(transforms, feedback, slowest) if force else {"below threshold": number < 1}
    growth = float(roots[0].real) if roots.size else line + 0.0  # not -0
    at = "endemic" if force else "disease-free"
    return Stability(verdict, at, unstable, growth, roots, line, conditions, step or 0.0)


def _with_conjugates(upper: Array, step: float | None) -> Array:
    """All roots, from those with Im >= 0. At a step, those above the Nyquist frequency pi / h are aliases."""
    roots = []
    for root in upper.tolist():
        share_of_nyquist = root.imag * (step or 0) / math.pi
        if share_of_nyquist >= 1 + _AT_NYQUIST:
            continue
        roots.append(root)
        if root.imag != 0 and share_of_nyquist <= 1 - _AT_NYQUIST:
            roots.append(root.conjugate())
    return np.array(roots, dtype=complex)


def _conditions(transforms: Transforms, feedback: float, slowest: float) -> dict[str, bool]:
    """The sufficient conditions of Buonomo, Messina, Panico and Vecchio. At a step, only the last is a theorem."""
    instant, weak = transforms.atom == 1, feedback >= _LEAST_FEEDBACK
    conditions = {}
    if transforms.step is None:
        w = 1j * slowest * np.geomspace(1, _SPAN, _POINTS_FOR_SIGN if instant else _POINTS_FOR_SHAPE)
        definite = instant and bool(transforms.infectivity(w).real.min() > -_SIGN_TOLERANCE)
        exponential = False
        if not instant:  # the transform of an exponential memory is 1 / (1 + w mean)
            mean = min(transforms.kernels[1].mean, _LONGEST_MEAN)
            exponential = bool(np.abs(transforms.memory(w) * (1 + w * mean) - 1).max() < _SHAPE_TOLERANCE)
        conditions["instant memory, positive definite infectivity"] = definite
        conditions["exponential memory, feedback >= -2"] = exponential and weak
    return conditions | {"instant memory, feedback >= -2": instant and weak}
