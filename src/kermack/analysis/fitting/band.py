"""Pointwise limits of a fitted curve, by the delta method on the log of a mean or the logit of a chance.

The delta method fails for a parameter on a bound. Such a parameter, and a lone one, go to their profile limits instead.

Invariant: the band holds the curve, and stays among the values that a mean can have.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from kermack._checks import Array
from kermack.analysis.fitting.likelihood import Binomial
from kermack.analysis.fitting.objective import Failure, differences
from kermack.analysis.fitting.profile import Profiles

_MOST_SPREAD = 3.0  # e-folds: a larger one belongs to a mean near 0, whose logarithm is far from linear; arbitrary
_STOPS = (1 / 3, 2 / 3, 1)  # on the way to a limit, since a curve may turn before it; arbitrary


def band(profiles: Profiles, curve_at: Callable[[Array], Array | Failure], curve: Array) -> tuple[Array, Array]:
    """Around a flat `curve`, which is `curve_at` the estimate."""
    estimate, space, best = profiles.estimate, profiles.space, profiles.best
    likelihood = profiles.objective.problem.likelihood
    is_profiled = np.array([name in estimate.pinned or len(space.names) == 1 for name in space.names])
    free = np.flatnonzero(~is_profiled)
    slopes = differences(curve_at, best.u, curve, free, space)
    reach = profiles.root * np.sqrt(np.maximum(np.sum(slopes @ estimate.covariance_of(free) * slopes, axis=1), 0))
    mean, is_chance = likelihood.floored(curve), isinstance(likelihood, Binomial)
    spread = reach / (mean * (1 - mean) if is_chance else mean)
    shifts = np.outer([-1, 1], np.minimum(spread, _MOST_SPREAD))
    curves = [curve, *(expit(logit(mean) + shifts) if is_chance else mean * np.exp(shifts))]
    curves += list(curve + np.outer([-1, 1], np.where(spread > _MOST_SPREAD, reach, 0)))
    for k in np.flatnonzero(is_profiled):
        for limit in profiles.parameter_limits(int(k)):
            others = (curve_at(best.u + stop * (limit.point.u - best.u)) for stop in _STOPS)
            curves += [other for other in others if not isinstance(other, Failure)]
    bounded = np.clip(curves, 0, 1 if is_chance else None)
    return bounded.min(axis=0), bounded.max(axis=0)
