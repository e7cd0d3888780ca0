"""Whether the solution of a Volterra equation tends to a root of its limiting equation."""

import numpy as np

from kermack._checks import Array
from kermack._errors import ModelError, warn
from kermack.numerics.perron import perron_root

_MARGIN = 1e-5  # well above the error of slopes that come from differences
_AT_REST = 1e-9  # movement below this share of the solution may be rounding
_SUSTAINED, _GROWING = 0.98, 1.5  # arbitrary ratios of one swing to the one before
_FEWEST_NODES = 6  # a swing needs two nodes in each third of the run


def require_attracting(root: Array, outer: Array, inner: Array, mass: Array, *, signed: bool) -> None:
    """Refuse a root at which the linearised equation has a solution that grows without oscillating.

    `outer` and `inner` are the Jacobians of f and phi there, and the gain is outer^-1 mass inner. A growing
    solution exists if det(I - gain) < 0, or if all feedback is positive and the gain has a Perron root above 1.
    """
    if not (np.isfinite(outer).all() and np.isfinite(inner).all() and np.linalg.slogdet(outer)[0]):
        return  # there is no linearisation
    gain = np.linalg.solve(outer, mass @ inner)
    repels = np.linalg.slogdet((1 + _MARGIN) * np.eye(len(root)) - gain)[0] < 0
    if not signed and (inner >= 0).all() and (np.linalg.inv(outer) >= 0).all():
        repels |= perron_root(np.maximum(gain, 0)) > 1 + _MARGIN
    if repels:
        raise ModelError(
            f"the solution does not tend to {np.array2string(root.squeeze(), precision=6)}, the nearest root of the "
            "limiting equation, which is unstable. It grows without bound, or a later t_end will show another limit."
        )


def warn_unless_settling(x: Array, *, forced: bool) -> None:
    """Compare the last third of the run with the one before. If g may itself oscillate (`forced`), so may x."""
    if len(x) < _FEWEST_NODES:
        return
    third = len(x) // 3
    before, last = np.ptp(x[-2 * third : -third], axis=0), np.ptp(x[-third:], axis=0)
    allowed_ratio = _GROWING if forced else _SUSTAINED
    moving = last > _AT_REST * np.abs(x).max(axis=0)
    if np.any(moving & (last > allowed_ratio * before)):
        warn("the solution is not settling by t_end, so it may never reach this limit: run it for longer to see")
