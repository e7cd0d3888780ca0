"""Reach a tolerance by step halving and Richardson extrapolation.

This chooses the first grid, the powers of the step in the error, and the distance between two runs.
Invariant: every run is read at the nodes of the first grid, which is the one reported.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from kermack._errors import ConvergenceError
from kermack.dynamics.closed.schemes import Scheme
from kermack.dynamics.closed.stepping import Series
from kermack.dynamics.closed.system import System
from kermack.kernels.base import Kernel
from kermack.numerics.budget import most_steps
from kermack.numerics.extrapolation import Richardson

_MOST_VALUES = 2e7  # steps times channels, which bounds the time to give up at some seconds
_ALWAYS_REFINED = 16  # arbitrary: a grid this many times the first is tried, whatever `_MOST_VALUES` says
_PATIENCE = 3  # arbitrary: halvings before the rate of convergence is judged
_BEST_ORDER = 4  # arbitrary: the order that further halvings are credited with, in deciding to give up
LARGEST_HAZARD = 700  # exp(-700) is near the least float, and exp(700) near the largest
_LEAST_SCALE = 1e-290  # keeps a row of zeros from dividing by 0

# The exponent of a singularity at age 0 is read from the density at two ages, as shares of the last knot.
_PROBES, _DECADES_APART = (1e-50, 1e-40), 10  # arbitrary, and far below any time scale of a kernel
_SINGULAR = 0.999  # arbitrary: an exponent p above this counts as 1
_POWER_DIGITS = 6  # arbitrary: powers that agree to these digits are one
_MOST_POWERS = 5  # arbitrary

# The first grid. These sizes are arbitrary: they set the cost and the nodes reported, and rtol sets the accuracy.
_FEWEST_STEPS = 200
_MOST_FIRST_VALUES = 20_000  # steps times groups
_ALWAYS_ALLOWED_STEPS = 2000  # however many groups there are
_MOST_JUMPS = 20  # that are looked at
_ALIGNMENT_COST = 4  # the factor by which the steps may grow, to put jumps on nodes
_ROUND_COUNTS = (1, 2, 4, 5, 8, 10, 20, 25, 40, 50)  # divisions that give times with short decimals
_EARLY_OFFSPRING = 0.1  # a case infects about this many others, at most, within its first step
_STEPS_PER_IQR = 8  # over the interquartile range of a kernel
_MOST_STEPS_PER_IQR = 1000
_STEPS_PER_MEAN = 16  # of a kernel that is infinite at 0
_MOST_GRIDS_TRIED = 50
_NEAR_A_NODE = 0.02  # in steps, shared among the pairs of jumps
_SAME_FRACTION = 1e-13  # allows for the rounding of a time over t_end
_ON_A_NODE = 1e-9  # in steps: allows for the same rounding
_LEAST_STEP = 1e-300  # keeps a step positive


def refine(
    run: Callable[[System, Scheme, float, int], Series],
    system: System,
    scheme: Scheme,
    t_end: float,
    rtol: float,
    steps: int | None = None,
) -> tuple[Series, int, float]:
    """`run` on an even grid to `t_end`: its series, its number of steps, and their estimated error."""
    steps = reported_steps(system, t_end, steps)
    channels = len(system.channels)
    most = min(most_steps(channels), max(_MOST_VALUES / channels, _ALWAYS_REFINED * steps))
    tableau = Richardson(scheme.powers if scheme.explicit else _powers(system, scheme), distance)
    halvings = 0
    while steps * 2**halvings <= most:
        stride = 2**halvings
        fine_steps = steps * stride
        fine = run(system, scheme, t_end / fine_steps, fine_steps)
        on_first_grid = {name: values[:, ::stride].copy() for name, values in fine.items()}
        if halvings > 0 and not scheme.explicit:
            for name, values in on_first_grid.items():
                # A value that is infinite at 0 stays its mean over the first step.
                values[:, 0] = tableau.finest[name][:, 0]
        tableau.add(on_first_grid)
        if tableau.error <= rtol:
            return _positive(tableau.best, tableau.finest), steps, tableau.error
        out_of_reach = tableau.change > rtol * (most / fine_steps) ** _BEST_ORDER
        if halvings > _PATIENCE and out_of_reach:
            break
        halvings += 1
    remedy = "Loosen rtol, shorten t_end, or give a step"
    if scheme.explicit:
        remedy += ", or use the default method"
    raise ConvergenceError(
        f"the simulation reached a relative error of {tableau.change:.1e}, not rtol={rtol:g}, with up to "
        f"{steps * 2 ** max(halvings - 1, 0):,} steps. {remedy}."
    )


def reported_steps(system: System, t_end: float, at_least: int | None = None) -> int:
    """The steps of the grid on which a run is reported."""
    return _avoid_kinks_on_nodes(system, t_end, at_least or first_grid(system, t_end))


def distance(a: Series, b: Series) -> float:
    """The largest difference: relative for S, and for all else relative to the largest value in its row."""
    worst = 0.0
    for name, values in a.items():
        if name == "pending":  # "exposure" has the same error, and the scale on which it matters
            continue
        scale = np.abs(values).max(axis=1, keepdims=True)
        if name == "hazard":  # its difference is S's relative one, as long as S is above underflow
            scale = np.minimum(scale, np.maximum(values - LARGEST_HAZARD, 1))
        worst = max(worst, float(np.max(np.abs(values - b[name]) / np.maximum(scale, _LEAST_SCALE))))
    return worst


def _positive(best: Series, plain: Series) -> Series:
    """Extrapolation may overshoot zero in a tail, far below the tolerance; the plain values never do."""
    positive = {name: np.where(values > 0, values, plain[name]) for name, values in best.items()}
    for name in positive.keys() & {"hazard", "vaccine_hazard", "cases", "vaccinated"}:
        positive[name] = np.maximum.accumulate(positive[name], axis=1)
    return positive


def _powers(system: System, scheme: Scheme) -> tuple[float, ...]:
    """The powers of the step in the error. A kernel like t^(p - 1) at 0, with p < 1, adds 1 + p, 1 + 2 p, ..."""
    powers: set[float] = set(scheme.powers)
    for near, far in system.each(lambda k: k._density(k._knots[-1] * np.array(_PROBES))):
        p = 1 - math.log10(near / far) / _DECADES_APART if 0 < far < near < math.inf else 1
        if 0 < p < _SINGULAR:
            powers |= {round(x, _POWER_DIGITS) for x in (1 + p, 1 + 2 * p, 1 + 3 * p, 2 + p)}
    return tuple(sorted(powers)[:_MOST_POWERS])


def first_grid(system: System, t_end: float) -> int:
    """Enough steps to draw the curves, and if possible with every date and every jump on a node."""
    number = system.most_hazard(system.mixing, system.susceptible) * system.course.factor_range[1]
    scales = system.each(lambda kernel: _time_scale(kernel, number))
    most = max(_MOST_FIRST_VALUES // system.groups, _ALWAYS_ALLOWED_STEPS)
    wanted = int(np.clip(t_end / min(*scales, system.course.time_scale), _FEWEST_STEPS, most))

    jumps = {b for ages in system.each(lambda kernel: kernel.breakpoints) for b in ages}
    multiple = 1
    for time in (*system.dates, *system.course.kinks[:_MOST_JUMPS], 1.0, *sorted(jumps)[:_MOST_JUMPS]):
        share = Fraction(time / t_end).limit_denominator(_ALIGNMENT_COST * wanted) if time < t_end else Fraction(1)
        if (
            abs(share - time / t_end) < _SAME_FRACTION
            and math.lcm(multiple, share.denominator) <= _ALIGNMENT_COST * wanted
        ):
            multiple = math.lcm(multiple, share.denominator)
    per_unit = math.ceil(wanted / multiple)
    return multiple * min((n for n in _ROUND_COUNTS if n >= per_unit), default=per_unit)


def _avoid_kinks_on_nodes(system: System, t_end: float, steps: int) -> int:
    """Two jumps off the grid make a kink at their sum. A node there would converge at first order only."""
    jumps = np.array([time for time in system.rough().jumps if time < t_end][:_MOST_JUMPS]) / t_end
    for count in range(steps, steps + _MOST_GRIDS_TRIED):
        off = jumps[np.abs(jumps * count - np.round(jumps * count)) > _ON_A_NODE]
        sums = np.add.outer(off, off) * count
        if not np.any((np.abs(sums - np.round(sums)) < _NEAR_A_NODE / max(len(off), 1) ** 2) & (sums < count - 0.5)):
            return count
    return steps


def _time_scale(kernel: Kernel, number: float) -> float:
    """A step that resolves both the kernel and the fastest growth that it allows."""
    totals = kernel._cumulative(kernel._knots)
    if not totals[-1] > 0:
        return math.inf
    early, lower_quartile, upper_quartile = np.interp(
        [_EARLY_OFFSPRING / max(number, 1), 0.25, 0.75], totals / totals[-1], kernel._knots
    )
    if kernel._density(np.zeros(1))[0] == math.inf:  # no step resolves its start, and early nodes converge slowest
        return kernel.mean / _STEPS_PER_MEAN if kernel.mean < math.inf else upper_quartile
    iqr = upper_quartile - lower_quartile
    return max(min(early, iqr / _STEPS_PER_IQR), iqr / _MOST_STEPS_PER_IQR, _LEAST_STEP)
