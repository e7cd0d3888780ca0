"""Reach a tolerance: halve the step, extrapolate, and watch the results settle."""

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

_FEWEST, _MOST_AT_FIRST = 200, 20_000
_MOST_VALUES = 2e7  # steps times channels, which bounds the time to give up at some seconds


def refine(
    run: Callable[[System, Scheme, float, int], Series],
    system: System,
    scheme: Scheme,
    t_end: float,
    rtol: float,
    steps: int | None = None,
) -> tuple[Series, int, float]:
    """`run` on an even grid to `t_end`: its series, its number of steps, and their estimated error."""
    steps, channels = _clear_of_echoes(system, t_end, steps or first_grid(system, t_end)), len(system.channels)
    most = min(most_steps(channels), max(_MOST_VALUES / channels, 16 * steps))
    powers = scheme.powers if scheme.explicit else _powers(system, scheme)
    table: list[Series] = []
    changes, level = [math.inf], 0
    while steps << level <= most:
        found = run(system, scheme, t_end / (steps << level), steps << level)
        row = [{name: values[:, :: 1 << level].copy() for name, values in found.items()}]
        if table:
            for name, values in row[0].items():  # a value that is infinite at 0 stays its mean over the first step
                values[:, 0] = table[0][name][:, 0] if not scheme.explicit else values[:, 0]
            for power, coarse in zip(powers, table, strict=False):
                row.append({name: x + (x - coarse[name]) / (2**power - 1) for name, x in row[-1].items()})
            changes.append(distance(row[-1], table[-1]))
            # Off the grid, a jump makes the error erratic, and two results may agree by chance.
            error = max(changes[-1], changes[-2] / 16) + 1e-14
            if error <= rtol:
                return _positive(row[-1], row[0]), steps, error
            # Stop now if even the fourth power of the step would not get there.
            if level > 3 and changes[-1] > rtol * (most / (steps << level)) ** 4:
                break
        table, level = row, level + 1
    raise ConvergenceError(
        f"the simulation reached a relative error of {changes[-1]:.1e}, not rtol={rtol:g}, with up to "
        f"{steps << max(level - 1, 0):,} steps. Loosen rtol, shorten t_end, or give a step"
        + (", or use the default method." if scheme.explicit else ".")
    )


def distance(a: Series, b: Series) -> float:
    """The largest difference: relative for S, and for all else relative to the largest value in its row."""
    worst = 0.0
    for name, values in a.items():
        if name == "pending":  # "exposure" has the same error, and the scale on which it matters
            continue
        scale = np.abs(values).max(axis=1, keepdims=True)
        if name == "hazard":  # its difference is S's relative one, as long as S is above underflow
            scale = np.minimum(scale, np.maximum(values - 700, 1))
        worst = max(worst, float(np.max(np.abs(values - b[name]) / np.maximum(scale, 1e-290))))
    return worst


def _positive(best: Series, plain: Series) -> Series:
    """Extrapolation may overshoot zero in a tail, far below the tolerance; the plain values never do."""
    found = {name: np.where(values > 0, values, plain[name]) for name, values in best.items()}
    found["hazard"] = np.maximum.accumulate(found["hazard"], axis=1)
    return found


def _powers(system: System, scheme: Scheme) -> tuple[float, ...]:
    """The powers of the step in the error. A kernel like t^(p - 1) at 0, with p < 1, adds 1 + p, 1 + 2 p, ..."""
    powers: set[float] = set(scheme.powers)
    for near, far in system.each(lambda k: k._density(k._knots[-1] * np.array([1e-50, 1e-40]))):
        p = 1 - math.log10(near / far) / 10 if 0 < far < near < math.inf else 1
        if 0 < p < 0.999:
            powers |= {round(x, 6) for x in (1 + p, 1 + 2 * p, 1 + 3 * p, 2 + p)}
    return tuple(sorted(powers)[:5])


def first_grid(system: System, t_end: float) -> int:
    """Enough steps to draw the curves, and if possible with every date and every jump on a node."""
    number = system.most_hazard(system.mixing, system.susceptible)
    scales = system.each(lambda kernel: _time_scale(kernel, number))
    wanted = int(np.clip(t_end / min(scales), _FEWEST, max(_MOST_AT_FIRST // system.groups, 2000)))

    jumps = {b for found in system.each(lambda kernel: kernel.breakpoints) for b in found}
    multiple = 1
    for time in (*system.dates, 1.0, *sorted(jumps)[:20]):
        share = Fraction(time / t_end).limit_denominator(4 * wanted) if time < t_end else Fraction(1)
        if abs(share - time / t_end) < 1e-13 and math.lcm(multiple, share.denominator) <= 4 * wanted:
            multiple = math.lcm(multiple, share.denominator)
    per_unit = math.ceil(wanted / multiple)
    return multiple * min((n for n in (1, 2, 4, 5, 8, 10, 20, 25, 40, 50) if n >= per_unit), default=per_unit)


def _clear_of_echoes(system: System, t_end: float, steps: int) -> int:
    """Two jumps off the grid make a kink at their sum. A node there would converge at first order only."""
    jumps = np.array([time for time in system.rough().jumps if time < t_end][:20]) / t_end
    for count in range(steps, steps + 50):
        off = jumps[np.abs(jumps * count - np.round(jumps * count)) > 1e-9]
        sums = np.add.outer(off, off) * count
        if not np.any((np.abs(sums - np.round(sums)) < 0.02 / max(len(off), 1) ** 2) & (sums < count - 0.5)):
            return count
    return steps


def _time_scale(kernel: Kernel, number: float) -> float:
    """A step that resolves both the kernel and the fastest growth that it allows."""
    totals = kernel._cumulative(kernel._knots)
    if not totals[-1] > 0:
        return math.inf
    early, first, third = np.interp([0.1 / max(number, 1), 0.25, 0.75], totals / totals[-1], kernel._knots)
    if kernel._density(np.zeros(1))[0] == math.inf:  # no step resolves its start, and early nodes converge slowest
        return kernel.mean / 16 if kernel.mean < math.inf else third
    return max(min(early, (third - first) / 8), (third - first) / 1000, 1e-300)
