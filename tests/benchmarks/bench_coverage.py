"""How often the 95% intervals of seeded synthetic data sets hold the truth, which closed forms and ODEs give."""

import math
import warnings

import numpy as np
from measure import Row
from scipy.integrate import solve_ivp

import kermack as km

SETS = 200
AGES, TESTED, MORTALITY, ENDEMIC_R0 = np.arange(1.0, 31), 20, 0.02, 6
TRUTH = {"r0": 1.6, "population": 20_000, "infected": 10, "size": 10}
TIMES, RECOVERY = np.arange(41), 0.7


def endemic(r0):
    processes = [km.Infection("S", "I", by="I", contacts=50 * r0), km.Transition("I", "R", 50 - MORTALITY)]
    return km.CompartmentModel(math.inf, ["S", "I", "R"], ["I"], processes, births=MORTALITY, mortality=MORTALITY)


def epidemic(r0, population, infected):
    return km.AgeOfInfection(km.kernels.Exponential(RECOVERY), r0 / population, population, infected)


def survey(rng):
    chances = -np.expm1(-MORTALITY * (ENDEMIC_R0 - 1) * AGES)
    sera = km.Serology(AGES, rng.binomial(TESTED, chances), TESTED)
    return km.fit(endemic, sera, {"r0": (1.1, 30)}, observe=["I", "R"], progress=False)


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
    for what, fitted, truth in (("serology", survey, {"R0": ENDEMIC_R0}), ("negative binomial", outbreak, TRUTH)):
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
