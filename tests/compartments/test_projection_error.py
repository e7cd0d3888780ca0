"""The estimate of a projection's error, on random models with every age and date off the grid.

The truth comes by another route: single cohorts are followed by matrix exponentials, and added up by Gauss quadrature.
That is possible because the force of infection is made known: it comes from a compartment whose share never changes.
"""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import expm

import kermack as km

NAMES = ["S", "V", "I", "R", "source"]
SOURCE = 0.2


class Case:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.max_age, self.t_start = rng.uniform(4, 9), rng.uniform(0, 2)
        self.t_end = self.t_start + rng.uniform(2, 8)
        self.edge, self.dose_age, self.lo, self.hi = rng.uniform(0.1, 0.9, 4) * self.max_age * [1, 1, 0.5, 1]
        self.hi += self.lo
        self.dose_age = self.edge if seed % 2 else self.dose_age
        self.switch, self.date, self.t = rng.uniform(self.t_start, self.t_end, 3)
        self.recovery, self.contacts = 10 ** rng.uniform(-1, 0.8, 2), 10 ** rng.uniform(-1, 0.8, (2, 2))
        self.waning, self.death = rng.uniform(0, 1), rng.uniform(0, 0.3)
        self.ages = np.sort(rng.uniform(0, self.max_age, 2))
        edges = [0, self.edge, self.max_age]
        processes = [
            km.Inheritance("S", "source", by="source"),
            km.Infection("S", "I", "source", contacts=km.ContactMatrix(self.contacts, edges=edges)),
            km.Transition("I", "R", lambda a: np.where(a < self.edge, *self.recovery)),
            km.Transition("V", "S", self.waning, over_time=lambda t: 1 + 2.0 * (t > self.switch)),
            km.Dose("S", "V", self.dose_age, 0.4, over_time=km.Steps([0, self.switch, 99], [1, 2])),
            km.Campaign("V", "R", self.date, (self.lo, self.hi), 0.7),
        ]
        self.model = km.CompartmentModel(self.max_age, NAMES, ["I", "source"], processes, mortality=self.death)

    def cohort(self, born, t):
        """The densities at time t of those born at one time: a product of matrix exponentials."""
        x, first = np.array([1 - SOURCE, 0, 0, 0, SOURCE]), max(born, self.t_start)
        events = [born + self.edge, born + self.dose_age, self.switch, self.date]
        for a, b in pairwise(sorted({first, t, *(e for e in events if first < e < t)})):
            old, late = int((a + b) / 2 - born > self.edge), (a + b) / 2 > self.switch
            rates = np.zeros((5, 5))
            rates[2, 0], rates[3, 2] = SOURCE * self.contacts[old].sum(), self.recovery[old]
            rates[0, 1] = self.waning * (1 + 2 * late)
            x = expm((rates - np.diag(rates.sum(axis=0))) * (b - a)) @ x
            if b == born + self.dose_age:
                x += 0.4 * (1 + late) * x[0] * np.array([-1, 1, 0, 0, 0])
            if b == self.date and self.lo <= b - born < self.hi:
                x += 0.7 * x[1] * np.array([0, -1, 0, 1, 0])
        return x * math.exp(-self.death * (t - born))

    def counts(self, t, lo, hi):
        marks = [0, self.edge, self.dose_age, self.lo, self.hi]
        kinks = np.add.outer(marks, t - np.array([self.t_start, self.switch, self.date, t])).ravel()
        nodes, weights = np.polynomial.legendre.leggauss(12)
        return sum(
            (b - a) / 2 * weight * self.cohort(t - (a + b) / 2 - (b - a) / 2 * node, t)
            for a, b in pairwise(np.unique(np.clip([lo, hi, *kinks], lo, hi)))
            for node, weight in zip(nodes, weights, strict=True)
        )

    def errors(self, rtol):
        """The estimate, and the true errors at the last time and at a random time and ages."""
        run = self.model.simulate(self.t_end, {"S": 1 - SOURCE, "source": SOURCE}, self.t_start, rtol)
        whole, part = self.counts(self.t_end, 0, self.max_age), self.counts(self.t, *self.ages)
        overall = self.counts(self.t, 0, self.max_age)
        scale = np.maximum(part, 0.01 * overall * part.sum() / overall.sum())  # as the docs say
        last = np.array([run.count(name)[-1] for name in NAMES])
        asked = np.array([run.at(self.t).count(name, self.ages) for name in NAMES])
        return run.error, np.abs(last / whole - 1).max(), (np.abs(asked - part) / (scale + 1e-300)).max()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_estimate_is_never_ten_times_too_small(seed):
    rtol = (1e-2, 1e-3, 1e-4)[seed % 3]
    estimate, *errors = Case(seed).errors(rtol)
    assert estimate <= rtol
    assert max(errors) <= 10 * estimate
