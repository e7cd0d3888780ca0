"""The growth rate, as the discount rate at which a reproduction number is 1: the Euler-Lotka equation.

The logarithm of the number is a falling, convex function of the discount (Kingman's theorem). The root is bracketed by
steps away from 0 that follow the secant, and is then found by Brent's method. The invariant is that the root lies
beyond `near`.
"""

import math
from collections.abc import Callable

_LOG_RANGE = 700.0  # stands for the logarithm of a number that overflows or underflows
_ROUNDING = 1e-15  # this close to `lowest`, a transform is at its pole
_MAX_STEPS = 600  # enough to cross the range of floats, or to halve the way to `lowest` down to rounding
_FARTHEST = 1e150  # products of such rates with ages still fit in a float
_OVERSHOOT = 1.5  # the secant of a convex function may fall short of the root, so go further (arbitrary)
_LEAST_GAIN, _MOST_GAIN = 1.2, 8.0  # by which one step multiplies the trial rate (arbitrary)


def euler_lotka_root(
    log_number: Callable[[float], float],
    generation_time: float,
    *,
    rtol: float,
    xtol: float,
    lowest: float = -math.inf,
    within_reach: Callable[[float, float], bool] = lambda near, far: True,
) -> float | None:
    """The discount at which `log_number` changes sign, or None if it does not. The caller checks the residual.

    Args:
        log_number: The logarithm of the number at a discount. It is called more than once at some, so cache it.
        generation_time: A rough one, which sets the first trial.
        rtol, xtol: The relative and absolute accuracy of the root.
        lowest: The number exists only for discounts above this.
        within_reach: Whether the trial `far` can be afforded, when `near` was the last.
    """
    from scipy.optimize import brentq  # slow to import, which every worker of a sweep would pay for

    def bounded(rate: float) -> float:
        return min(max(log_number(rate), -_LOG_RANGE), _LOG_RANGE)

    start = log_number(0.0)
    if start in (0, -math.inf):
        return start
    near, far = 0.0, bounded(0.0) / generation_time
    for _ in range(_MAX_STEPS):
        if far <= lowest:
            far = (near + lowest) / 2
        while not within_reach(near, far):
            far = (near + far) / 2
        if far == near or far <= lowest * (1 - _ROUNDING) or abs(far) > _FARTHEST:
            break
        value = bounded(far)
        if value * start <= 0:
            return float(brentq(bounded, near, far, xtol=xtol, rtol=rtol, maxiter=_MAX_STEPS))
        drop = bounded(near) - value
        secant = far + _OVERSHOOT * value * (far - near) / drop if drop * start > 0 else math.inf
        size = min(max(abs(secant), _LEAST_GAIN * abs(far)), _MOST_GAIN * abs(far))
        near, far = far, math.copysign(size, start)
    return None
