"""The step loops of the endemic model: the scheme, and two standard ones to compare it with."""

import math

import numpy as np

from kermack._checks import Array
from kermack._progress import chunks
from kermack.dynamics.endemic.response import Response
from kermack.dynamics.trapezoidal import stop_at, trapezoidal_incidence
from kermack.numerics.jit import compiled
from kermack.quadrature.history import History, U, open_leaf, past, sums_before
from kermack.quadrature.history_plan import LEAF

# Each loop fills the rows S, F, M and incidence of `out`, given S at the first node. The history's
# channels sum the new cases into F, and the messages into M.

STEP, METHOD = 0.1, "nsfd"  # the defaults of a run


@compiled(inline=True)
def _infect(
    x: Array,
    out: Array,
    n: int,
    force: float,
    information: float,
    beta: float,
    message: float,
    demography: tuple[float, float, float],
) -> None:
    step, inflow, mortality = demography
    left = (out[0, U(n)] + step * inflow) / (1 + step * (mortality + beta * force))
    incidence = beta * left * force
    out[0, U(n + 1)], out[1, U(n)], out[2, U(n)], out[3, U(n)] = left, force, information, incidence
    x[0, U(n)], x[1, U(n)] = step * incidence, message


@compiled()
def _built_in(
    history: History,
    out: Array,
    alpha: float,
    atom: float,
    demography: tuple[float, float, float],
    start: int,
    stop: int,
) -> None:
    x, far, near = history.x, history.far, history.near
    for n in range(start, stop):
        if n % LEAF == 0:
            open_leaf(history, n // LEAF)
        force = past(x, far, near, 0, n)
        information = past(x, far, near, 1, n) + atom * force
        _infect(x, out, n, force, information, 1 / (1 + alpha * information), force, demography)


def nsfd(history: History, out: Array, response: Response, atom: float, demography: tuple[float, float, float]) -> None:
    for start, stop in chunks(out.shape[1] - 1, 1 << 15):
        if response.alpha is not None:
            _built_in(history, out, response.alpha, atom, demography, start, stop)
            continue
        for n in range(start, stop):
            force, remembered = sums_before(history, n).tolist()
            message = response.g(force)
            information = remembered + atom * message
            _infect(history.x, out, n, force, information, response.beta(information), message, demography)


def trapezoidal(
    history: History,
    out: Array,
    response: Response,
    atom: float,
    demography: tuple[float, float, float],
    *,
    euler: bool,
) -> int:
    """Trapezoidal rules for F and M, and for S either that or Euler's method. Returns the number of nodes filled."""
    step, inflow, mortality = demography
    ends = history.plan.backwards[history.kernel_of, -1] / 2
    g = response.message or float
    for n in range(out.shape[1] - 1):
        known, remembered = sums_before(history, n).tolist()
        gain, now = (step * float(ends[0]), atom + float(ends[1])) if n else (0.0, atom)
        before, _, information, last = out[:, max(n - 1, 0)].tolist()
        left, loss = before + step * (inflow - mortality * before - last) if n else before, 0.0
        if n and not euler:
            damping = 1 + step * mortality / 2
            left, loss = (left + step * (mortality * before + last) / 2) / damping, step / 2 / damping
        beta, solved = math.nan, False
        with np.errstate(all="ignore"):
            for _ in range(200):
                beta, previous = float(response.inhibition(np.float64(information))), beta
                if solved := abs(beta - previous) <= 1e-14 * abs(beta):
                    break
                incidence = trapezoidal_incidence(beta, left, loss, known, gain, last)
                if math.isnan(incidence):
                    break
                force = known + gain * incidence
                message = float(g(np.float64(force)))
                information = remembered + now * message
        if not solved:
            return stop_at(n, step)
        out[:, n] = left - loss * incidence, force, information, incidence
        history.x[:, n] = np.array([step * incidence, message]) * (1 if n else 0.5)
    return out.shape[1] - 1
