"""The implicit step of the plain trapezoidal scheme, which closed and endemic models keep for comparison."""

import math

from kermack._errors import warn

_OVERFLOW = 1e300  # a discriminant this near the largest float means that the run has blown up


def stop_at(n: int, step: float) -> int:
    """Warn that the step to node `n` has no solution, and return the number of nodes filled."""
    warn(f"the comparison scheme has no real solution at t = {n * step:g}, so the run ends there")
    return n


def trapezoidal_incidence(beta: float, left: float, loss: float, known: float, gain: float, last: float) -> float:
    """The root of i = beta (left - loss i) (known + gain i) nearest `last`, as a solver would find it; or NaN."""
    a, b, c = beta * loss * gain, 1 + beta * (loss * known - gain * left), beta * left * known
    discriminant = b * b + 4 * a * c
    if not 0 < discriminant < _OVERFLOW:
        return math.nan
    # The form of the quadratic formula in which neither root suffers cancellation.
    q = (b + math.copysign(math.sqrt(discriminant), b)) / 2
    roots = [c / q, -q / a] if a else [c / q]
    return min(roots, key=lambda root: abs(root - last))
