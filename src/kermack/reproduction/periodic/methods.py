"""Choose the method for a periodic model."""

import math
from functools import partial

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError, warn
from kermack.quadrature.chebyshev import merge_edges
from kermack.reproduction import cut_off, growth
from kermack.reproduction.periodic.age_free import AgeFree, age_free
from kermack.reproduction.periodic.chains import Chains
from kermack.reproduction.periodic.result import Solution, warning_once
from kermack.reproduction.periodic.seasons import Seasons
from kermack.reproduction.periodic.solver import PeriodicSolver, RoundedError
from kermack.reproduction.processes import Transition
from kermack.reproduction.solver import RTOL

# With ages, the error from a factor that jumps falls only as the cube of the modes. These replace the default rtol.
_ROUGH_RTOL, _ROUGH_AT_WORST = 2e-7, 1e-6
_ABOVE_ROUNDING = 4.0  # the tolerance of a second search, over the rounding that ended the first (arbitrary)


def _solver(seasons: Seasons, chains: Chains, rtol: float) -> tuple["partial[PeriodicSolver]", float]:
    rtol, at_worst = (_ROUGH_RTOL, _ROUGH_AT_WORST) if seasons.is_rough and rtol == RTOL else (rtol, 0.0)
    return partial(PeriodicSolver, seasons=seasons, chains=chains, at_worst=at_worst), rtol


def solve(seasons: Seasons, max_age: float, declared: Array, routes: tuple[str, ...], rtol: float) -> Solution:
    """The periodic reproduction number of `routes`. `declared` are the ages at which a rate is known to be rough."""
    if not routes:
        return AgeFree(seasons, [0.0] * len(seasons.averaged), 0.0).solve(routes, rtol)
    if max_age == math.inf and (totals := age_free(seasons, declared)):
        return totals.solve(routes, rtol)
    make, rtol = _solver(seasons, Chains(seasons, max_age, declared), rtol)
    if max_age < math.inf:
        solver = make(seasons.averaged, merge_edges(np.array([0, max_age]), declared), rtol)
        return solver.solution(solver.converge(routes), routes)
    with warning_once():
        longest, estimate = cut_off.converge(seasons.averaged, declared, routes, rtol, make)
    assert isinstance(longest, PeriodicSolver)
    return longest.solution(estimate, routes)


def growth_rate(seasons: Seasons, max_age: float, declared: Array, rtol: float) -> float:
    """The Floquet exponent."""
    if all(isinstance(process, Transition) for process in seasons.averaged):
        return -math.inf
    if max_age == math.inf and (totals := age_free(seasons, declared)):
        return totals.growth_rate(rtol)
    make, asked = _solver(seasons, Chains(seasons, max_age, declared), rtol)
    rtol = asked
    guesses: growth.Guesses = {}
    while True:  # it ends, since no RoundedError is raised above a tolerance of USELESS
        try:
            if max_age < math.inf:
                edges = merge_edges(np.array([0, max_age]), declared)
                rate = growth.growth_rate(seasons.averaged, edges, rtol, make, guesses)
            else:
                rate = cut_off.growth_rate(seasons.averaged, declared, rtol, make, guesses)
        except RoundedError as rounded:
            rtol = _ABOVE_ROUNDING * rounded.reached
            continue
        except ConvergenceError as error:
            if not isinstance(error.__cause__, ConvergenceError):
                raise
            # The steady advice, on breakpoints and old ages, would mislead.
            raise ConvergenceError(f"the growth rate was not found: at a trial rate, {error.__cause__}") from None
        if rtol > asked:
            warn(f"the growth rate was found only to rtol={rtol:.1e}, because of rounding")
        return rate
