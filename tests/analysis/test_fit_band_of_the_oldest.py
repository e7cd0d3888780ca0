"""The band of the oldest in a survey, where an imperfect test leaves the last force of infection open."""

import numpy as np
import pytest
from scipy.stats import binom, chi2

import kermack as km

AGES, TESTED, EDGES = np.arange(1, 45, 3), 50, np.array([0, 5, 15, 50])
POSITIVE = [13, 29, 46, 44, 49, 49, 47, 49, 48, 50, 48, 49, 49, 48, 49]
SENSITIVITY, SPECIFICITY = 0.97, 0.99


def test_the_band_allows_two_forces_to_be_low_at_once():
    sera = km.Serology(AGES, POSITIVE, TESTED)
    fit = km.fit_force(sera, EDGES, sensitivity=SENSITIVITY, specificity=SPECIFICITY)
    forces = np.stack(np.meshgrid(np.linspace(0.2, 0.35, 40), np.linspace(0.2, 0.5, 150), [0, 0.002, 0.02]), -1)
    exposure = np.clip(AGES[:, None] - EDGES[:-1], 0, np.diff(EDGES))
    chances = SENSITIVITY - (SENSITIVITY + SPECIFICITY - 1) * np.exp(-forces.reshape(-1, 3) @ exposure.T)
    fall = fit.log_likelihood - binom.logpmf(POSITIVE, TESTED, chances).sum(axis=1)
    least = chances[2 * fall < chi2.ppf(0.95, 1), -1].min()
    assert SENSITIVITY - fit.band()[0][-1] == pytest.approx(SENSITIVITY - least, rel=0.02)
