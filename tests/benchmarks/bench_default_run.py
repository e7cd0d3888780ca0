"""`simulate` with no step, each time on a new model. The peer solves the equivalent ODE to 1e-6, with daily output."""

import os
from pathlib import Path

import numpy as np
from bench_fitting import contacts, grouped, ode
from measure import ratio

import kermack as km

DAYS = 365


def covid_interval():
    """Flaxman and others' table of 100 days, or without the data a table of the gamma density behind it."""
    if folder := os.environ.get("KERMACK_DATA"):
        return km.read_intervals(Path(folder) / "covid_flaxman_si.csv")
    masses = -np.diff(km.kernels.Gamma.from_mean_sd(6.5, 4.03).survival(np.append(0, np.arange(1.5, 101))))
    return km.kernels.Tabulated.from_masses(np.arange(1, 101), masses)


def rows():
    table = covid_interval()
    for groups, at_most in ((1, None), (16, 1), (85, 2)):
        matrix = contacts(groups)

        def erlang(c=matrix):
            return grouped(c).simulate(DAYS)

        def tabulated(c=matrix):
            return km.MultiGroup(table, c, np.ones(len(c)), 1e-5).simulate(DAYS)

        run = erlang()
        np.testing.assert_allclose(run.susceptible, ode(matrix, DAYS, run.step, rtol=1e-12), rtol=run.error)
        # A table has no ODE. Every group has the same contacts in all, and so the final size of one group.
        ending = km.AgeOfInfection(table, 2.5, infected=1e-5).final_size().susceptible
        np.testing.assert_allclose(tabulated().susceptible[-1], ending, rtol=1e-6)
        yield ratio(f"{groups} group(s), a year to 1e-6 / DOP853", erlang, lambda c=matrix: ode(c, DAYS, 1), at_most)
        yield ratio(f"{groups} group(s), a year to 1e-6, tabulated / Erlang", tabulated, erlang, at_most and 3)
