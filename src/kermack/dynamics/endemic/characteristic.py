"""Stability of an equilibrium, from the roots of its characteristic equation.

    (D(w) + mu) (1 - R a(w) (1 + c k(w))) + beta F = 0

a and k are the transforms of infectivity and memory, scaled to 1 at w = 0, and D(w) is w, or (1 - z) / h
for the scheme. R is 1 at the endemic equilibrium. At the disease-free one it is R0, and c = F = 0.
"""

import math
from functools import cache

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError
from kermack.core.stability import Stability
from kermack.dynamics.endemic.transforms import Transforms
from kermack.numerics.roots import Bounds, Problem, rightmost


@np.errstate(all="ignore")  # trial points may overflow; a value that counts is checked where it is used
def analyse(transforms: Transforms, mu: float, number: float, feedback: float, doubt: float, force: float) -> Stability:
    """The verdict for R = `number`, c = `feedback` (known to within `doubt`) and beta F = `force`."""
    step, remembers = transforms.step, feedback != 0

    def f(w: Array) -> Array:
        loop = number * transforms.infectivity(w)
        if remembers:
            loop = loop * (1 + feedback * transforms.memory(w))
        return (transforms.derivative(w) + mu) * (1 - loop) + force if force else 1 - loop

    @cache
    def bounds(x: float) -> Bounds:
        """A root needs R |a| (1 + |c k|) + beta F / |D + mu| >= 1, which fails at high frequencies."""
        frequencies = slowest * 1.15 ** np.arange(220 + 5 * octaves)
        effective = np.sin(np.minimum(frequencies * step, math.pi / 2)) / step if step else frequencies
        a, k, lags = transforms.envelopes(x, effective, remembers)
        clear = number * a * (1 + abs(feedback) * k) + force / effective < 0.95
        height = float(frequencies[clear.argmax()]) if clear.any() else math.inf
        spacing, coarse = (1.5 / max(lag + (step or 0), 1e-300) for lag in lags)
        return Bounds(min(height, ceiling), spacing, coarse)

    # The scheme's roots repeat with the period 2 pi / h. Go a little past z < 0, where one may lie.
    ceiling = 1.0371 * math.pi / step if step else math.inf
    longest = transforms.envelopes(0.0, np.ones(1), remembers)[2].longest
    slowest = 0.01 / longest
    octaves = math.ceil(math.log2(1 + mu * longest))  # by which a heavy tail outlasts a lifetime
    # For Re w >= 0 the term in beta F only helps, and the transforms are largest on the real axis.
    x = slowest * 2.0 ** np.arange(3, 70 + octaves) + 0j
    clear = number * transforms.infectivity(x).real * (1 + abs(feedback) * transforms.memory(x).real) < 0.9
    if not clear.any():
        raise ConvergenceError("the growth rate is too large to bound: check the units of the kernels")
    upper, line = rightmost(Problem(f, transforms.floor(remembers), float(x[clear.argmax()].real), bounds, ceiling))

    roots = []
    for root in upper.tolist():
        turn = root.imag * (step or 0) / math.pi
        if turn < 1 + 1e-8:
            roots += [root] if root.imag == 0 or turn > 1 - 1e-8 else [root, root.conjugate()]
    found = np.array(roots, dtype=complex)
    blur = (1e-10 + 10 * doubt) * np.abs(found) + 1e-13 * bounds(0.0).spacing
    unstable = int(np.sum(found.real > blur))
    verdict = "unstable" if unstable else "marginal" if line > 0 or np.any(found.real >= -blur) else "stable"
    conditions = _conditions(transforms, feedback, slowest) if force else {"below threshold": number < 1}
    growth = float(found[0].real) if roots else line + 0.0  # not -0
    return Stability(
        verdict, "endemic" if force else "disease-free", unstable, growth, found, line, conditions, step or 0.0
    )


def _conditions(transforms: Transforms, feedback: float, slowest: float) -> dict[str, bool]:
    """The sufficient conditions of Buonomo, Messina, Panico and Vecchio. At a step, only the last is a theorem."""
    instant, weak = transforms.atom == 1, feedback >= -2
    conditions = {}
    if transforms.step is None:
        w = 1j * slowest * np.geomspace(1, 1e6, 600 if instant else 8)
        definite = instant and bool(transforms.infectivity(w).real.min() > -1e-12)
        memory = transforms.kernels[1]
        fading = not instant and bool(np.abs(transforms.memory(w) * (1 + w * min(memory.mean, 1e100)) - 1).max() < 1e-6)
        conditions["instant memory, positive definite infectivity"] = definite
        conditions["exponential memory, feedback >= -2"] = fading and weak
    return conditions | {"instant memory, feedback >= -2": instant and weak}
