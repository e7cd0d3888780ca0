"""Open models that have an equivalent ODE, and its solution."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

import kermack as km


def stages(rates, weights):
    """The kernel of a chain of stages, each of which counts with its weight."""
    rates = np.asarray(rates, float)
    return km.kernels.PhaseType(weights, np.diag(-rates) + np.diag(rates[:-1], -1), np.eye(len(rates))[0])


def seirs(r0, count, mean, **options):
    rates = [365 / 2, 365 / 5] + [count / mean] * count
    immunity = stages(rates, [0] * (count + 1) + [rates[-1]])
    return km.Endemic(stages(rates[:2], [0, 1]), 1, 0.02, immunity=immunity, **options).scaled_to(r0=r0)


def measles(**options):
    return km.Endemic(stages([365 / 8, 73], [0, 1]), 1, 0.02, **options).scaled_to(r0=17)


def seasons(t):
    return 1 + 0.08 * np.cos(2 * np.pi * t)


def sirs_ode(t, beta, gamma, mu, infected, *, waning=0, nu=0, p=0, lapse=0, factor=None, dates=(), caution=None):
    """S and incidence of an SIRS model with a vaccine and a memory of rate 2. It follows log I, for the troughs."""
    factor, caution = factor or (lambda t: 1), caution or (lambda m: 1)

    def slopes(time, y, lo, hi):
        s, log_i, r, v, m = y
        i, contact = np.exp(min(log_i, 1)), beta * factor(min(max(time, lo + 1e-12), hi - 1e-12)) * caution(m)
        return [
            mu * (1 - p) - (mu + nu) * s - contact * s * i + waning * r + lapse * v,
            contact * s - gamma - mu,
            gamma * i - (mu + waning) * r,
            mu * p + nu * s - (mu + lapse) * v,
            2 * (beta * i - m),
        ]

    y, values, edges = [1 - infected, np.log(infected), 0, 0, 0], np.empty((5, len(t))), [0, *dates, t[-1]]
    for lo, hi in itertools.pairwise(edges):
        piece = solve_ivp(slopes, (lo, hi), y, "DOP853", rtol=1e-13, atol=1e-15, dense_output=True, args=(lo, hi))
        inside, y = (t >= lo) & (t <= hi), piece.y[:, -1]
        values[:, inside] = piece.sol(t[inside])
    contacts = np.array([factor(time + 1e-12) for time in t]) * caution(values[4])
    return values[0], beta * contacts * values[0] * np.exp(values[1])


def sirs(beta, gamma, mu, infected, *, waning=0, nu=0, p=0, lapse=0, **options):
    """The same model, by its kernels."""
    return km.Endemic(
        beta * stages([gamma], [1]),
        1,
        mu,
        infected,
        immunity=stages([gamma, waning], [0, waning]) if waning else None,
        vaccination=nu,
        vaccinated_births=p,
        protection=stages([lapse], [lapse]) if lapse else None,
        **options,
    )
