"""The nonlinear equation of each step of a Volterra solver.

The method is the damped simplified Newton (chord) method. The inverse of a forward-difference Jacobian is kept while
it lowers the residual fast, and is otherwise renewed. With a fresh Jacobian, a step is halved until it lowers the
residual. Invariant: every accepted step lowers the largest scaled residual.
"""

import math
from collections.abc import Callable

import numpy as np

from kermack._checks import EPS, Array
from kermack._errors import ConvergenceError

Map = Callable[[Array], Array]

_MOST_ITERATIONS = 400  # arbitrary
_MOST_HALVINGS = 60  # a few more than the bits of a double
_CONTRACTION = 0.05  # an old Jacobian is kept while a step leaves less than this share of the residual; arbitrary
_COMPONENT_RTOL = 1e-14  # a relative residual above this in one component is more than its rounding
_SMALLEST_SCALE = 1e-300  # keeps a scale of zero out of a division
_STALLED_STEP, _STALLED_RESIDUAL = 1e-11, 1e-13  # a stalled search below either relative size has converged; arbitrary
_NUDGE = 1e-7  # the relative step of a forward difference, near the square root of the rounding unit
_NUDGE_AT_ZERO = 1e-20  # arbitrary
_VISIBLE_CHANGE = 1e-10  # a relative change above this has some six digits clear of rounding
_NUDGE_GROWTH, _MOST_NUDGES = 100, 100  # arbitrary


def find_root(side: Map, target: Array, x: Array, where: object, inverse: Array | None = None) -> Array:
    """The root of side(x) = target. `inverse` carries the inverse Jacobian from one call to the next."""
    inverse = np.zeros((len(x),) * 2) if inverse is None else inverse
    with np.errstate(all="ignore"):
        x, residual, solved = _newton(side, target, x, np.ones(len(x)), inverse)
        if solved and np.any(np.abs(residual) > _COMPONENT_RTOL * np.abs(target)) and len(x) > 1:
            # A small component is hidden by the rounding of a large one, until each is measured against itself.
            x, residual, _ = _newton(
                side, target, x, np.maximum(np.abs(target) + np.abs(residual), _SMALLEST_SCALE), inverse
            )
    if solved:
        return x
    place = where if isinstance(where, str) else f"t = {where:g}"
    raise ConvergenceError(
        f"no solution was found at {place} (residual {np.abs(residual).max():.1e}). The solution may blow up or leave "
        "the range of f, or f may be flat there; otherwise try a smaller step or another guess."
    )


def follow_chord(side: Callable[[float], float], target: float, x: float, inverse: Array) -> float | None:
    """A short cut for one equation, in plain numbers: the root if the old Jacobian leads to it fast, or else None."""
    residual, inverse_slope = side(x) - target, inverse.item()
    while abs(residual) > 2 * EPS * abs(target):
        move = inverse_slope * residual
        trial = side(x - move) - target
        if not abs(trial) < _CONTRACTION * abs(residual):
            is_rounding = 0 < abs(move) <= 2 * EPS * abs(x) and abs(residual) <= _STALLED_RESIDUAL * abs(target)
            return x if is_rounding else None
        x, residual = x - move, trial
    return x if math.isfinite(residual) else None


def _newton(side: Map, target: Array, x: Array, scale: Array, inverse: Array) -> tuple[Array, Array, bool]:
    """Damped Newton: the best x, its residual, and whether that is rounding."""

    def norm(values: Array) -> float:
        return float(np.abs(values / scale).max())

    residual, fresh = side(x) - target, False
    enough = 2 * EPS * norm(target)
    for _ in range(_MOST_ITERATIONS):
        size = norm(residual)
        if size <= enough < math.inf:
            return x, residual, True
        move = inverse @ residual
        tries = _MOST_HALVINGS if fresh else 1
        to_beat = size if fresh else size * _CONTRACTION
        for _ in range(tries):
            trial = side(x - move) - target
            is_lower = norm(trial) < to_beat
            if is_lower or np.array_equal(x - move, x):  # no shorter step would change x either
                break
            move = move / 2
        if is_lower:
            x, residual, fresh = x - move, trial, False
        else:
            if fresh:  # no step lowers the residual: it is either rounding, or there is no root
                negligible_step = np.abs(inverse @ residual).max() <= _STALLED_STEP * np.abs(x).max()
                return x, residual, bool(negligible_step or size <= _STALLED_RESIDUAL * norm(target))
            try:
                inverse[:] = np.linalg.inv(jacobian(side, x))
            except np.linalg.LinAlgError:
                break
            fresh = True
    return x, residual, False


def jacobian(side: Map, x: Array) -> Array:
    """The Jacobian of `side` at x, by forward differences whose step grows until the change shows."""
    here, columns = side(x), []
    for unit, size in zip(np.eye(len(x)), np.abs(x), strict=True):
        nudge = _NUDGE * size or _NUDGE_AT_ZERO
        for _ in range(_MOST_NUDGES):  # a component near zero says nothing of the scale on which it matters
            change = side(x + nudge * unit) - here
            if not np.all(np.abs(change) <= _VISIBLE_CHANGE * np.abs(here)):
                break
            nudge *= _NUDGE_GROWTH
        columns.append(change / nudge)
    return np.array(columns).T
