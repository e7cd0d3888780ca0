"""The implicit midpoint rule with product integration: the second-order scheme that `refine` extrapolates.

The unknowns are the numbers of cases in the cells of the grid, each taken as spread evenly over its cell. The kernels
are integrated exactly against that, so a kernel may jump, be infinite at 0 or hold fixed delays. The cases of a cell
are the product of the means of over_time, beta, S and F on it, which gives a quadratic equation for a given beta.
The scheme is symmetric in time, so where all is smooth its error has only even powers of the step.

Invariant: all who leave S, or return to it, are counted once, in the cell in which they do.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from kermack._checks import Array
from kermack._progress import chunks
from kermack.dynamics.endemic.march import MOST_ITERATIONS, SETTLED, STEPS_PER_CHUNK
from kermack.dynamics.endemic.response import Response
from kermack.dynamics.endemic.system import Rates
from kermack.numerics.jit import compiled
from kermack.quadrature.history import History, U, open_leaf, past, sums_before
from kermack.quadrature.history_plan import LEAF

# The history's channels are those of `march`. Its terms are the cases, the mean message and the vaccinated of a cell.


class Own(NamedTuple):
    """The weights at lag 0, by which a cell acts on itself."""

    force: float
    information: float
    immunity: float
    protection: float


class Cells(NamedTuple):
    """What a run is given, and what it finds."""

    contacts: Array  # the mean of over_time
    early: Array  # initial cases who return to S at the start of the cell; empty without waning
    late: Array  # and at its end
    susceptible: Array  # at the nodes: given at the first, and found at the others


@compiled(inline=True)
def _balance(cells: Cells, n: int, returning: float, own: Own, rates: Rates) -> tuple[float, float, float]:
    """S at the start of cell n; and `left` and `loss`, such that its mean S is left - loss x its cases."""
    start = cells.susceptible[U(n)] + (cells.early[U(n)] if len(cells.early) else 0.0)
    inflow = rates.step * (rates.births + own.protection * rates.vaccinated_births) + returning
    share = 1 / (2 + rates.step * (rates.leaving - own.protection * rates.vaccination))
    return start, (2 * start + inflow) * share, max(1 - own.immunity, 0.0) * share


@compiled(inline=True)
def _cases(exposure: float, left: float, loss: float, known: float, gain: float) -> float:
    """The root of I = exposure (left - loss I) (known + gain I), or NaN if the step is too long to have one near 0."""
    linear, constant = 1 + exposure * (loss * known - left * gain), exposure * left * known
    if not linear > 0:
        return math.nan
    return 2 * constant / (linear + math.sqrt(linear * linear + 4 * exposure * loss * gain * constant))


@compiled(inline=True)
def _record(
    x: Array, cells: Cells, n: int, start: float, mean: float, cases: float, message: float, rates: Rates
) -> bool:
    """Write the history's terms and the next S. Returns whether that is a number, and not negative."""
    end = 2 * mean - start
    x[0, U(n)], x[1, U(n)] = cases, message
    if len(x) > 2:
        x[2, U(n)], x[3, U(n)] = cases, rates.step * (rates.vaccination * mean + rates.vaccinated_births)
        end += cells.late[U(n)]
    cells.susceptible[U(n + 1)] = end
    return end >= 0


@compiled(work=lambda history, *rest: 0 if rest[-2] else 3.5 * history.x.size, loop=True)
def _built_in(history: History, cells: Cells, alpha: float, own: Own, rates: Rates, first: int, stop: int) -> bool:
    """The cells from `first` to `stop`, for beta(M) = 1 / (1 + alpha M) and g(F) = F."""
    x, far, near = history.x, history.far, history.near
    for n in range(first, stop):
        if n % LEAF == 0:
            open_leaf(history, n // LEAF)
        known = past(x, far, near, 0, n)
        returning = past(x, far, near, 2, n) + past(x, far, near, 3, n) if len(x) > 2 else 0.0
        start, left, loss = _balance(cells, n, returning, own, rates)
        exposure = rates.step * cells.contacts[U(n)]
        if alpha == 0:
            cases = _cases(exposure, left, loss, known, own.force)
        else:
            remembered = past(x, far, near, 1, n)
            cases, beta = 0.0, math.nan
            for _ in range(MOST_ITERATIONS):
                beta, previous = 1 / (1 + alpha * (remembered + own.information * (known + own.force * cases))), beta
                if abs(beta - previous) <= SETTLED * beta:
                    break
                cases = _cases(exposure * beta, left, loss, known, own.force)
            else:
                return False
        if not _record(x, cells, n, start, left - loss * cases, cases, known + own.force * cases, rates):
            return False
    return True


def _any_response(
    history: History, cells: Cells, response: Response, own: Own, rates: Rates, first: int, stop: int
) -> bool:
    """The same in Python, which can call the user's functions."""
    balance, solve, record = (_in_python(function) for function in (_balance, _cases, _record))
    for n in range(first, stop):
        known, remembered, *returning = sums_before(history, n).tolist()
        start, left, loss = balance(cells, n, sum(returning, 0.0), own, rates)
        exposure = rates.step * cells.contacts[n]
        cases, beta = float(history.x[0, max(n - 1, 0)]), math.nan
        for _ in range(MOST_ITERATIONS):
            message = response.g(known + own.force * cases)
            beta, previous = response.beta(remembered + own.information * message), beta
            if abs(beta - previous) <= SETTLED * beta:
                break
            cases = solve(exposure * beta, left, loss, known, own.force)
            if math.isnan(cases):
                return False
        else:
            return False
        if not record(history.x, cells, n, start, left - loss * cases, cases, message, rates):
            return False
    return True


def _in_python(function: Callable[..., Any]) -> Callable[..., Any]:
    """The source of a compiled function. For a few operations, it is quicker than passing tuples to machine code."""
    return getattr(function, "py_func", function)


def march(history: History, cells: Cells, response: Response, own: Own, rates: Rates) -> bool:
    """Fill the history and S. Returns False if the step is too long for the equations to have a positive solution."""
    for first, stop in chunks(len(cells.contacts), STEPS_PER_CHUNK):
        if response.alpha is None:
            solved = _any_response(history, cells, response, own, rates, first, stop)
        else:
            solved = _built_in(history, cells, response.alpha, own, rates, first, stop)
        if not solved:
            return False
    return True
