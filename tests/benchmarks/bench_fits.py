import os
from pathlib import Path

import fitted_cases as cases
import numpy as np
from measure import Row, ratio
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.stats import nbinom

import kermack as km

START = np.log([2, 5e4, 5, 5])  # the baseline is given a good start, and the fit none
ODE_RTOL = 1e-4  # the loosest power of ten at which the baseline's estimates are within 1e-4


def by_hand(counts, rtol=ODE_RTOL, **options):
    """The estimates of Nelder-Mead around solve_ivp, on the stages of the Erlang's infectivity."""
    times, rate = np.arange(len(counts) + 1), cases.NIAMEY_RATE

    def loss(logs):
        r0, population, infected, size = np.exp(logs)

        def slopes(t, x):
            new = r0 * rate * x[4] * x[0] / population
            return [-new, new - rate * x[1], rate * (x[1] - x[2]), rate * (x[2] - x[3]), rate * (x[3] - x[4])]

        run = solve_ivp(slopes, times[[0, -1]], [population - infected, infected, 0, 0, 0], t_eval=times, rtol=rtol)
        means = np.maximum(-np.diff(run.y[0]), 1e-12)
        return -nbinom.logpmf(counts, size, size / (size + means)).sum()

    return np.exp(minimize(loss, START, method="Nelder-Mead", options=options).x)


def rows():
    folder = Path(os.environ.get("KERMACK_DATA", "no folder"))
    if not folder.is_dir():
        print("fits are timed on real files: set KERMACK_DATA to their folder")
        return
    niamey, varicella = cases.niamey(folder), cases.varicella(folder)
    counts = niamey["data"].values
    exact = by_hand(counts, 1e-9, xatol=1e-6)
    for who, estimates in (("fit", list(km.fit(**niamey).estimates.values())), ("Nelder-Mead", by_hand(counts))):
        yield Row(f"Niamey: relative error of the estimates, {who}", np.abs(estimates / exact - 1).max(), 1e-4)
    yield ratio("Niamey fit / Nelder-Mead around solve_ivp", lambda: km.fit(**niamey), lambda: by_hand(counts), 1 / 5)

    def once():
        model = varicella["model_at"](0.173)
        return model.equilibria(), model.reproduction_number()

    def with_intervals():
        return km.fit(**varicella).summary("R0")

    yield ratio("varicella fit and intervals / one endemic state and R0", with_intervals, once, 30)
