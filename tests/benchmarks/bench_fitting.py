"""Calls that a fit repeats. Each builds its model anew, and the peer solves the equivalent ODE to 1e-6."""

import numpy as np
from measure import ratio
from scipy.integrate import solve_ivp

import kermack as km

RATE = 1 / 3


def contacts(groups):
    i, j = np.indices((groups, groups))
    matrix = 0.05 + np.exp(-abs(i - j) / 3)
    return 2.5 * matrix / matrix.sum(axis=1, keepdims=True)


def ode(matrix, t_end, step, rtol=1e-6):
    """Two stages, of which the second is infectious, make the Erlang kernel."""
    d = len(matrix)

    def slope(t, y):
        new = y[:d] * (matrix @ y[2 * d :]) * RATE
        return np.concatenate([-new, new - RATE * y[d : 2 * d], RATE * (y[d : 2 * d] - y[2 * d :])])

    start, times = np.repeat([1 - 1e-5, 1e-5, 0], d), np.linspace(0, t_end, round(t_end / step) + 1)
    return solve_ivp(slope, (0, t_end), start, "DOP853", t_eval=times, rtol=rtol, atol=1e-6 * rtol).y[:d].T


def single(kernel=None):
    return km.AgeOfInfection(kernel or km.kernels.Erlang(2, RATE), 2.5, infected=1e-5)


def grouped(matrix):
    return km.MultiGroup(km.kernels.Erlang(2, RATE), matrix, np.ones(len(matrix)), 1e-5)


def rows():
    one = contacts(1)
    calls = {
        "200 NSFD steps": lambda: single().simulate(200, 1, "nsfd"),
        "200 order-4 steps": lambda: single().simulate(200, 1),
        "200 days to 1e-6": lambda: single().simulate(200),
        "200 order-4 steps, plain function": lambda: single(lambda t: t * np.exp(-t / 3) / 9).simulate(200, 1),
        "a final size": lambda: single().final_size(),
    }
    for name, call in calls.items():
        yield ratio(f"{name} / DOP853", call, lambda: ode(one, 200, 1))
    for matrix in map(contacts, (16, 85)):
        np.testing.assert_allclose(grouped(matrix).simulate(365, 0.1).susceptible, ode(matrix, 365, 0.1), rtol=1e-4)
        for method in ("nsfd", "gregory"):
            yield ratio(
                f"{len(matrix)} groups, a year at 0.1, {method} / DOP853",
                lambda c=matrix, m=method: grouped(c).simulate(365, 0.1, m),
                lambda c=matrix: ode(c, 365, 0.1),
            )
