"""The first grid of a run to a tolerance: fine enough to draw the waves, and if possible with each jump on a node."""

import math
from fractions import Fraction

import numpy as np

from kermack._checks import Array
from kermack.core.over_time import known_dates, varies
from kermack.dynamics.endemic.contacts import find_jumps, resolves
from kermack.dynamics.endemic.system import System
from kermack.kernels.base import Kernel

# These sizes are arbitrary: they set the cost and the nodes reported, and rtol sets the accuracy.
_FEWEST_STEPS, _MOST_FIRST_STEPS = 200, 500_000
_STEPS_PER_IQR = 4  # over the interquartile range of the infectivity
_EARLY_OFFSPRING = 0.75  # a case infects about this many others, at most, within its first step
_MOST_STEPS_PER_IQR = 100
_GENERATION = 0.9  # the share of the infectivity that lies within "a generation"
_STEPS_PER_PERIOD = 16
_SEARCHES_PER_STEP = 4  # intervals in which a jump of over_time is sought
_MOST_JUMPS = 20  # that are put on nodes
_ALIGNMENT_COST = 4  # the factor by which the steps may grow for that
_ROUND_COUNTS = (1, 2, 4, 6, 8, 10)  # times a power of 10
_SAME_FRACTION = 1e-13  # allows for the rounding of a time over t_end


def first_grid(system: System, t_end: float) -> tuple[int, Array]:
    """The number of steps, and the dates at which `over_time` jumps."""
    wanted = _resolving(system, t_end)
    while wanted < _MOST_FIRST_STEPS and not resolves(system.over_time, np.linspace(0, t_end, wanted + 1)):
        wanted *= 2
    found = find_jumps(system.over_time, np.linspace(0, t_end, _SEARCHES_PER_STEP * wanted + 1))
    dates = np.union1d(found, known_dates(system.over_time, 0, t_end))
    return _aligned(system, dates, t_end, wanted), dates


def nodes_per_generation(system: System, t: Array) -> int:
    """How many steps of these even times hold most of the infectivity."""
    if not system.infectivity.integral:
        return 0
    return math.ceil(min(_quantiles(system.infectivity, [_GENERATION])[0] / t[1], len(t)))


def _quantiles(kernel: Kernel, shares: list[float]) -> list[float]:
    totals = kernel._cumulative(kernel._knots)
    return [float(age) for age in np.interp(shares, totals / totals[-1], kernel._knots)]


def _resolving(system: System, t_end: float) -> int:
    """A number of steps that resolves the infectivity, the fastest growth and the seasons."""
    step = t_end / _FEWEST_STEPS
    number = system.population * system.infectivity.integral
    if number:
        shares = [_EARLY_OFFSPRING / max(number, 1), 0.25, 0.75]
        early, lower, upper = _quantiles(system.infectivity, shares)
        step = min(step, max(min(early, (upper - lower) / _STEPS_PER_IQR), (upper - lower) / _MOST_STEPS_PER_IQR))
    if system.period is not None and varies(system.over_time):
        step = min(step, system.period / _STEPS_PER_PERIOD)
    return math.ceil(t_end / max(step, t_end / _MOST_FIRST_STEPS))


def _aligned(system: System, dates: Array, t_end: float, wanted: int) -> int:
    """At least `wanted` steps, with as many as can be of the delays, the jumps and the whole times on nodes."""
    delays = [age for kernel in system.kernels for age, _ in kernel._atoms]
    ages = [age for kernel in system.kernels for age in kernel.breakpoints[:_MOST_JUMPS]]
    most, multiple = _ALIGNMENT_COST * wanted, 1
    for time in (*delays, 1.0, *dates[dates > 0][:_MOST_JUMPS], *ages):
        share = Fraction(min(time / t_end, 1)).limit_denominator(most)
        with_it = math.lcm(multiple, share.denominator)
        if abs(share - time / t_end) < _SAME_FRACTION and with_it <= most:
            multiple = with_it
    least = math.ceil(wanted / multiple)
    decade = 10 ** int(math.log10(least))
    return multiple * int(min(count * decade for count in _ROUND_COUNTS if count * decade >= least))
