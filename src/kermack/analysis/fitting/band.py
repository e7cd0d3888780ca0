"""Pointwise limits of a fitted curve, by the delta method on the log of a mean or the logit of a chance.

The delta method fails for a parameter on a bound. Such a parameter, and a lone one, go to their profile limits instead.
For serology, the band also holds the curves at the parameters' limits if their likelihood is skewed or the odds are
very uncertain. The delta method is too narrow there, as where nearly all are positive. If the data leave a
parameter open, it holds the curve that gives the oldest their least chance too.

Invariant: the band holds the curve, and stays among the values that a mean can have.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from kermack._checks import Array
from kermack._errors import ConvergenceError
from kermack.analysis.fitting.likelihood import Binomial
from kermack.analysis.fitting.objective import FINE, Failure, differences
from kermack.analysis.fitting.profile import Limit, Profiles
from kermack.core.data import Serology

_MOST_SPREAD = 3.0  # e-folds: a larger one belongs to a mean near 0, whose logarithm is far from linear; arbitrary
_LINEAR = 1.0  # e-folds of the odds, within which the delta method serves; arbitrary
_SKEWED = 1.5  # times more or less than the quadratic's rise; arbitrary
_LEAST_SPREAD = 1e-4  # of a chance: a finer scale would only lengthen the way to its limit; arbitrary
_STOPS = (1 / 3, 2 / 3, 1)  # on the way to a limit, since a curve may turn before it; arbitrary


def band(
    profiles: Profiles, curve_at: Callable[[Array], Array | Failure], curve: Array, test: tuple[float, float]
) -> tuple[Array, Array]:
    """Around a flat `curve`, which is `curve_at` the estimate. `test` is the sensitivity and the specificity."""
    estimate, space, best = profiles.estimate, profiles.space, profiles.best
    likelihood = profiles.objective.problem.likelihood
    is_profiled = np.array([name in estimate.pinned or len(space.names) == 1 for name in space.names])
    free = np.flatnonzero(~is_profiled)
    is_chance = isinstance(likelihood, Binomial)

    def around(u: Array, centre: Array, root: float) -> list[Array]:
        slopes = differences(curve_at, u, centre, free, space)
        reach = root * np.sqrt(np.maximum(np.sum(slopes @ estimate.covariance_of(free) * slopes, axis=1), 0))
        mean = likelihood.floored(centre)
        spread = reach / (mean * (1 - mean) if is_chance else mean)
        shifts = np.outer([-1, 1], np.minimum(spread, _MOST_SPREAD))
        bent = expit(logit(mean) + shifts) if is_chance else mean * np.exp(shifts)
        return [centre, *bent, *(centre + np.outer([-1, 1], np.where(spread > _MOST_SPREAD, reach, 0)))]

    curves = around(best.u, curve, profiles.root)
    low, high = curves[1:3]
    is_wide = high * (1 - low) >= np.exp(2 * _LINEAR) * low * (1 - high)
    for k in np.flatnonzero(is_profiled):
        for limit in profiles.parameter_limits(int(k)):
            others = (curve_at(best.u + stop * (limit.point.u - best.u)) for stop in _STOPS)
            curves += [other for other in others if not isinstance(other, Failure)]
            # A parameter that gets to a bound leaves the rest of the quantile to the others.
            left = profiles.root**2 - max(limit.point.loss - best.loss, 0)
            if is_chance and limit.stop and left > 0 and not isinstance(there := curve_at(limit.point.u), Failure):
                curves += around(limit.point.u, there, left**0.5)
    is_open = bool(is_profiled.any())
    for k in free if is_chance else ():
        places, is_skewed = _limits(profiles, int(k))
        is_open |= any(u[k] in (0, 1) for u in places)
        others = (curve_at(u) for u in places)
        curves += [np.where(is_skewed | is_wide, other, curve) for other in others if not isinstance(other, Failure)]
    if is_open and len(space.names) > 1 and (place := _fewest_positive(profiles)) is not None:
        curves += [] if isinstance(fewest := curve_at(place), Failure) else [fewest]
    bounded = np.clip(curves, 1 - test[1], test[0]) if is_chance else np.maximum(curves, 0)
    return bounded.min(axis=0), bounded.max(axis=0)


def _limits(profiles: Profiles, k: int) -> tuple[list[Array], bool]:
    """Where a parameter has its limits, and whether its likelihood is skewed. If not, two runs stand in for dozens."""
    best, covariance = profiles.best, profiles.estimate.covariance
    steps = np.outer([-1, 1], profiles.root * covariance[k] / np.sqrt(covariance[k, k]))
    if np.all(np.abs(best.u + steps - 0.5) <= 0.5):
        rises = np.array([profiles.objective.at(best.u + step).loss - best.loss for step in steps]) / profiles.root**2
        if np.all((rises > 1 / _SKEWED) & (rises < _SKEWED)):
            return list(np.clip(best.u + steps / np.sqrt(rises)[:, None], 0, 1)), False
    try:
        return [limit.point.u for limit in profiles.parameter_limits(k)], True
    except ConvergenceError:  # a fit without intervals still has a band
        return [], True


def _fewest_positive(profiles: Profiles) -> Array | None:
    """Where the oldest in a survey have their least chance. It can need several parameters to be low at once."""
    problem = profiles.objective.problem
    if not isinstance(problem.data, Serology):
        return None
    row = int(problem.data.age.argmax())

    def chance(u: Array) -> float:
        means = problem.means(u, FINE)
        return math.inf if isinstance(means, Failure) else float(means[row])

    def standardised(u: Array) -> float | Failure:
        means = problem.means(u, FINE)
        return means if isinstance(means, Failure) else (float(means[row]) - centre) / spread

    try:
        # The chance may be flat at the estimate, so the way out starts at a parameter's limit.
        start, centre = min(profiles.extremes(), key=lambda point: chance(point.u)), chance(profiles.best.u)
        spread = max((centre - chance(start.u)) / profiles.root, _LEAST_SPREAD)
        limit = Limit((chance(start.u) - centre) / spread, start)
        return profiles.pulled(standardised, limit, -1, np.zeros(len(start.u))).point.u
    except ConvergenceError:
        return None
