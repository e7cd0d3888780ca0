"""Reach a tolerance: the midpoint rule at halved steps, and Richardson extrapolation of the logarithms of its series.

Between waves the force may fall by a hundred orders of magnitude, and the depth of that trough sets the date of the
next wave. The error of the scheme is one of growth rates, so it is nearly linear in the logarithms. Where a series is
0 in some run, its values themselves are extrapolated.

Invariant: every run is read at the nodes of the first grid, which is the one reported.
"""

import math
from fractions import Fraction
from functools import partial

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError
from kermack.core.over_time import known_dates, varies
from kermack.core.peaks import Peak, highest_node
from kermack.dynamics.endemic.contacts import contacts_at, find_jumps
from kermack.dynamics.endemic.on_grid import Problem, Series
from kermack.dynamics.endemic.results import SERIES
from kermack.dynamics.endemic.system import Start, System
from kermack.kernels.base import Kernel
from kermack.numerics.budget import most_steps
from kermack.numerics.extrapolation import Richardson

METHOD, RTOL = "extrapolated midpoint", 1e-6

_POWERS = (2, 4, 6)  # of the step, in the error
_FLOOR = 1e-250  # smaller values are near enough to underflow to have lost terms of their sums
_DIP = 0.01  # of the largest value within a generation: the least scale of an error, as at the foot of a wave
_LARGEST_LOG = 700  # exp overflows at 709

# Giving up. All are arbitrary.
_MOST_STEPS, _MOST_STEPS_IN_PYTHON = 10_000_000, 1_000_000  # which take some seconds
_ALWAYS_REFINED = 32  # a grid this many times the first is tried, if it fits in memory

# The first grid. All are arbitrary: they set the cost and the nodes reported, and rtol sets the accuracy.
_FEWEST_STEPS, _MOST_FIRST_STEPS = 200, 500_000
_STEPS_PER_IQR = 4  # over the interquartile range of the infectivity
_EARLY_OFFSPRING = 0.5  # a case infects about this many others, at most, within its first step
_MOST_STEPS_PER_IQR = 100
_GENERATION = 0.9  # the share of the infectivity that lies within "a generation"
_STEPS_PER_PERIOD = 16
_SEARCHES_PER_STEP = 4  # intervals in which a jump of over_time is sought
_MOST_JUMPS = 20  # that are put on nodes
_ALIGNMENT_COST = 4  # the factor by which the steps may grow for that
_ROUND_COUNTS = (1, 2, 4, 6, 8, 10)  # times a power of 10
_SAME_FRACTION = 1e-13  # allows for the rounding of a time over t_end


def run(system: System, start: Start, t_end: float, rtol: float) -> tuple[Array, Series, float, dict[str, Peak]]:
    """The times, the series, their estimated error, and the peak of each."""
    wanted, generation = _time_scales(system, t_end)
    found = find_jumps(system.over_time, np.linspace(0, t_end, _SEARCHES_PER_STEP * wanted + 1))
    problem = Problem(system, start, np.union1d(found, known_dates(system.over_time, 0, t_end)))
    steps = _aligned(problem, t_end, wanted)
    t = np.arange(steps + 1) * t_end / steps
    window = min(math.ceil(generation / t[1]), steps)
    patience = _MOST_STEPS_IN_PYTHON if system.response.alpha is None else _MOST_STEPS
    most = min(most_steps(6 if system.wanes else 4), max(patience, _ALWAYS_REFINED * steps))

    new_tableau = partial(Richardson, _POWERS, lambda a, b: _distance(_values(a), _values(b), window))
    tableau, stride = new_tableau(), 1
    while steps * stride <= most:
        solution = problem.solve(t_end / (steps * stride), steps * stride)
        if solution is None:
            tableau = new_tableau()
        else:
            plain = problem.series(solution, t, stride)
            tableau.add(plain | {f"log {name}": _logarithm(values) for name, values in plain.items()})
            if tableau.error < math.inf:
                _require_no_underflow(system, t, plain, window)
            if tableau.error <= rtol:
                best = _values(tableau.best)
                np.minimum(best["susceptible"], system.population, out=best["susceptible"])
                system.response.validate(float(best["force"].max()))
                fine_t = np.arange(steps * stride + 1) * t_end / (steps * stride)
                fine = problem.series(solution, fine_t, 1)
                return t, best, tableau.error, {name: _peak(t, best[name], fine_t, fine[name]) for name in SERIES}
        stride *= 2
    reached = f"a relative error of {tableau.error:.1e}" if tableau.error < math.inf else "no estimate of its error"
    raise ConvergenceError(
        f"the simulation reached {reached}, not rtol={rtol:g}, with up to {steps * stride // 2:,} steps. Loosen rtol "
        "or shorten t_end. If the waves are chaotic, no step gives their late course."
    )


def _logarithm(values: Array) -> Array:
    return np.log(np.where(values > _FLOOR, values, np.nan))


def _values(entry: Series) -> Series:
    """The series of an entry of the tableau: from their logarithms, wherever all its runs have one."""
    series = {}
    for name in SERIES:
        logs = entry[f"log {name}"]
        series[name] = np.where(np.isnan(logs), np.maximum(entry[name], 0), np.exp(np.minimum(logs, _LARGEST_LOG)))
    return series


def _nearby_largest(values: Array, window: int) -> Array:
    from scipy.ndimage import maximum_filter1d

    return np.asarray(maximum_filter1d(values, 2 * window + 1, mode="nearest"))


def _distance(new: Series, old: Series, window: int) -> float:
    """The largest relative difference."""
    worst = 0.0
    for name, values in new.items():
        scale = np.maximum(values, np.maximum(_DIP * _nearby_largest(values, window), _FLOOR))
        with np.errstate(over="ignore"):
            worst = max(worst, float(np.max(np.abs(values - old[name]) / scale)))
    return worst


def _require_no_underflow(system: System, t: Array, series: Series, window: int) -> None:
    """Refuse a run in which the infection is lost to underflow, and would then have grown again."""
    level = _nearby_largest(series["force"], window)
    lost = (level > 0) & (level < _FLOOR)
    if not lost.any():
        return
    first = lost.argmax()
    number = contacts_at(system.over_time, t) * series["susceptible"] * system.transforms(None).mass
    if np.cumsum(number[first:] - 1).max() > 0:
        raise ConvergenceError(
            f"at t = {t[first]:.6g} the force of infection falls below {_FLOOR:g}, too low to follow to its next wave. "
            "In any real population the infection is extinct by then: end the run earlier."
        )


def _peak(t: Array, best: Array, fine_t: Array, fine: Array) -> Peak:
    """The highest node of the finest run, once that is corrected to agree with the extrapolated one."""
    coarse = fine[:: (len(fine) - 1) // (len(t) - 1)]
    clear = coarse > _DIP * coarse.max()
    clear[0] = False  # at a pole, the first value depends on the step
    if not clear.any():
        return highest_node(t, best)
    corrected = fine * np.interp(fine_t, t[clear], best[clear] / coarse[clear])
    corrected[0] = best[0]
    return highest_node(fine_t, corrected)


def _quantiles(kernel: Kernel, shares: list[float]) -> list[float]:
    totals = kernel._cumulative(kernel._knots)
    return [float(age) for age in np.interp(shares, totals / totals[-1], kernel._knots)]


def _time_scales(system: System, t_end: float) -> tuple[int, float]:
    """A number of steps that resolves the infectivity, the fastest growth and the seasons; and a generation."""
    step, generation = t_end / _FEWEST_STEPS, 0.0
    number = system.population * system.infectivity.integral
    if number:
        shares = [_EARLY_OFFSPRING / max(number, 1), 0.25, 0.75, _GENERATION]
        early, lower, upper, generation = _quantiles(system.infectivity, shares)
        step = min(step, max(min(early, (upper - lower) / _STEPS_PER_IQR), (upper - lower) / _MOST_STEPS_PER_IQR))
    if system.period is not None and varies(system.over_time):
        step = min(step, system.period / _STEPS_PER_PERIOD)
    return math.ceil(t_end / max(step, t_end / _MOST_FIRST_STEPS)), generation


def _aligned(problem: Problem, t_end: float, wanted: int) -> int:
    """At least `wanted` steps, with as many as can be of the delays, the jumps and the whole times on nodes."""
    system = problem.system
    kernels = (system.immunity, system.protection, system.infectivity, system.memory)
    delays = [age for kernel in kernels for age, _ in kernel._atoms]
    ages = [age for kernel in kernels for age in kernel.breakpoints[:_MOST_JUMPS]]
    most, multiple = _ALIGNMENT_COST * wanted, 1
    for time in (*delays, 1.0, *problem.dates[problem.dates > 0][:_MOST_JUMPS], *ages):
        share = Fraction(min(time / t_end, 1)).limit_denominator(most)
        with_it = math.lcm(multiple, share.denominator)
        if abs(share - time / t_end) < _SAME_FRACTION and with_it <= most:
            multiple = with_it
    least = math.ceil(wanted / multiple)
    decade = 10 ** int(math.log10(least))
    return multiple * int(min(count * decade for count in _ROUND_COUNTS if count * decade >= least))
