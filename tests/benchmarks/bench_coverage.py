"""How often the 95% intervals of seeded synthetic data sets hold the truth, which closed forms and ODEs give."""

import warnings

import numpy as np
from measure import Row
from scipy.integrate import solve_ivp

import kermack as km

SETS = 200
AGES, TESTED, FORCES = np.arange(1.0, 31), 20, {"force_0": 0.08, "force_10": 0.12}
TRUTH = {"r0": 1.6, "population": 20_000, "infected": 10, "size": 10}
TIMES, RECOVERY = np.arange(41), 0.7


def epidemic(r0, population, infected):
    return km.AgeOfInfection(km.kernels.Exponential(RECOVERY), r0 / population, population, infected)


def survey(rng):
    young, old = FORCES.values()
    chances = -np.expm1(-young * np.minimum(AGES, 10) - old * np.maximum(AGES - 10, 0))
    sera = km.Serology(AGES, rng.binomial(TESTED, chances), TESTED)
    return km.fit_force(sera, [0, 10, 31], progress=False)


def outbreak(rng):
    r0, population, infected, size = TRUTH.values()

    def slopes(t, x):
        new = r0 * RECOVERY * x[0] * x[1] / population
        return [-new, new - RECOVERY * x[1]]

    run = solve_ivp(slopes, TIMES[[0, -1]], [population - infected, infected], t_eval=TIMES, rtol=1e-10)
    counts = km.Counts(rng.negative_binomial(size, size / (size - np.diff(run.y[0]))))
    bounds = {"r0": (1, 5), "population": (1e3, 1e6), "infected": (0.1, 100)}
    return km.fit(epidemic, counts, bounds, noise="negative-binomial", progress=False)


def rows():
    asked = {name: TRUTH[name] for name in ("r0", "size")}
    for what, fitted, truth in (("serology", survey, FORCES), ("negative binomial", outbreak, asked)):
        covered = dict.fromkeys(truth, 0)
        for seed in range(SETS):
            with warnings.catch_warnings(action="ignore", category=km.ModelWarning):
                found = fitted(np.random.default_rng(seed))
                for name, value in truth.items():
                    low, high = found.interval(name)
                    covered[name] += low <= value <= high
        for name, count in covered.items():
            percent = 100 * count / SETS
            yield Row(f"{what}, {name}: points of coverage from 95%", abs(percent - 95), 4, f"{percent:g}% of {SETS}")
