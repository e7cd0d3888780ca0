"""Checks on a finished run of the endemic model, by other routes than the one that made it."""

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError, warn

_RESIDUAL = 1e-7  # far above the rounding of the fast sums, and far below the error of any step
_NEGLIGIBLE = 1e-12  # of the peak force: a difference that is always allowed; arbitrary
_FEWEST_NODES = 20  # above half of a peak's height; with fewer, a first-order scheme misses it by about a tenth


def require_renewal(force: Array, incidence: Array, initial: Array, infectivity: Array, step: float) -> None:
    """Repeat the scheme's fast convolution as a direct sum, at the peak and at the last node."""
    for n in (int(force.argmax()), len(force) - 1):
        direct = initial[n] + step * np.einsum("i,i", incidence[:n], infectivity[n:0:-1])
        if not abs(force[n] - direct) <= _RESIDUAL * direct + _NEGLIGIBLE * force.max():
            raise ConvergenceError(
                f"the run does not satisfy its renewal equation: at t = {n * step:g} the force is {force[n]:.9g}, "
                f"but the earlier cases give {direct:.9g}"
            )


def warn_if_peak_is_narrow(name: str, values: Array, step: float) -> None:
    """Warn if the full width of the peak at half its height spans too few nodes."""
    top = int(values.argmax())
    low = np.flatnonzero(values < values[top] / 2)
    before, after = low[low < top], low[low > top]
    if not (before.size and after.size):
        return
    nodes = after[0] - before[-1] - 1
    if nodes < _FEWEST_NODES:
        warn(
            f"at step={step:g} the {name} is above half of its peak at only {nodes} of the nodes, so the peak of the "
            "scheme may be far from that of the model. Use a smaller step."
        )
