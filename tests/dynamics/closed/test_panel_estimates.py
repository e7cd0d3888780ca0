"""Runs of high order at a loose tolerance, and with a brief pulse of infectivity, against the SIR equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kermack as km

RECOVERY, R0, SEED, DAYS = 0.2, 0.9, 1e-5, 100


def sir_infectivity(t, start, width, mass):
    """With so many more cases' worth of infectivity in a pulse."""

    def slopes(_, y, pulse):
        incidence = R0 * y[0] * (y[1] + pulse)
        return [-incidence, RECOVERY * (incidence - y[1])]

    y, values = [1 - SEED, RECOVERY * SEED], np.empty(len(t))
    for lo, hi, pulse in ((0, start, 0), (start, start + width, mass / width), (start + width, DAYS, 0)):
        part = solve_ivp(slopes, (lo, hi), y, "DOP853", args=(pulse,), rtol=1e-12, atol=1e-24, dense_output=True)
        y, here = part.y[:, -1], lo <= t  # the later parts overwrite what lies beyond hi
        values[here] = part.sol(t[here])[1] + pulse
    return values


@pytest.mark.parametrize(
    ("start", "width", "share"), [(9.95, 0.04, 1e-4), (9.99, 0.005, 1e-4), (9, 0.03, 1e-2), (4.9, 0.05, 1e-2)]
)
def test_error_covers_a_pulse_next_to_a_node(start, width, share):
    kernel = km.kernels.Exponential(RECOVERY)
    initial = SEED * kernel + SEED * share * km.kernels.Uniform(start, start + width)
    run = km.AgeOfInfection(kernel, R0, infected=SEED, initial_infectivity=initial).simulate(DAYS, rtol=share)
    exact = sir_infectivity(run.t, start, width, SEED * share)
    assert np.abs(run.infectivity - exact).max() / exact.max() <= run.error <= share
