"""The step loops of the endemic model: the scheme, and two standard ones to compare it with.

The scheme is a non-standard finite difference (NSFD) method: losses from S are taken at the new node, and the integrals
are rectangle sums over earlier nodes. Invariant: a step only adds, multiplies and divides numbers that are not
negative, so S, F and M are never negative, whatever the step.
"""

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
_STEPS_PER_CHUNK = 32768  # between returns to Python; arbitrary
_MOST_ITERATIONS = 200  # of the fixed-point iteration for beta in an implicit step; arbitrary
_SETTLED = 1e-14  # the relative change in beta at which it stops: some tens of roundings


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
    """One step of the scheme: write F, M and the incidence at node n, S at n + 1, and the history's terms."""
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
    """The steps from `start` to `stop`, for beta(M) = 1 / (1 + alpha M) and g(F) = F."""
    x, far, near = history.x, history.far, history.near
    for n in range(start, stop):
        if n % LEAF == 0:
            open_leaf(history, n // LEAF)
        force = past(x, far, near, 0, n)
        information = past(x, far, near, 1, n) + atom * force
        _infect(x, out, n, force, information, 1 / (1 + alpha * information), force, demography)


def nsfd(history: History, out: Array, response: Response, atom: float, demography: tuple[float, float, float]) -> None:
    """Run the scheme: compiled for the built-in response, and in Python for any other."""
    for start, stop in chunks(out.shape[1] - 1, _STEPS_PER_CHUNK):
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
        before, _, information, last = out[:, max(n - 1, 0)].tolist()
        # In terms of this node's incidence i, S = left - loss i and F = known + gain i.
        if n == 0:
            left, loss, gain, present_weight = before, 0.0, 0.0, atom
        else:
            gain, present_weight = step * float(ends[0]), atom + float(ends[1])
            left, loss = before + step * (inflow - mortality * before - last), 0.0
            if not euler:
                damping = 1 + step * mortality / 2
                left, loss = (left + step * (mortality * before + last) / 2) / damping, step / 2 / damping
        beta, solved = math.nan, False
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                beta, previous = float(response.inhibition(np.float64(information))), beta
                solved = abs(beta - previous) <= _SETTLED * abs(beta)
                if solved:
                    break
                incidence = trapezoidal_incidence(beta, left, loss, known, gain, last)
                if math.isnan(incidence):
                    break
                force = known + gain * incidence
                message = float(g(np.float64(force)))
                information = remembered + present_weight * message
        if not solved:
            return stop_at(n, step)
        out[:, n] = left - loss * incidence, force, information, incidence
        history.x[:, n] = np.array([step * incidence, message]) * (1 if n else 0.5)  # the first node has half weight
    return out.shape[1] - 1
