"""The implicit step of the plain trapezoidal scheme, which closed and endemic models keep for comparison."""

import math

from kermack._errors import warn


def stop_at(n: int, step: float) -> int:
    warn(f"the comparison scheme has no real solution at t = {n * step:g}, so the run ends there")
    return n


def trapezoidal_incidence(beta: float, left: float, loss: float, known: float, gain: float, last: float) -> float:
    """The root of i = beta (left - loss i) (known + gain i) nearest `last`, as a solver would find it; or NaN."""
    a, b, c = beta * loss * gain, 1 + beta * (loss * known - gain * left), beta * left * known
    discriminant = b * b + 4 * a * c
    if not 0 < discriminant < 1e300:
        return math.nan
    q = (b + math.copysign(math.sqrt(discriminant), b)) / 2
    return min(c / q, -q / a if a else math.inf, key=lambda root: abs(root - last))
