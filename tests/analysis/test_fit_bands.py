"""The band of a survey in which nearly all adults are positive, where the likelihood is far from quadratic."""

import numpy as np
import pytest
from scipy.stats import binom, chi2

import kermack as km

AGES, POSITIVE, TESTED = np.arange(1.5, 50, 2), [4, 6, 13, 11, 15, 15, 14] + [15] * 18, 15
SERA = km.Serology(AGES, POSITIVE, TESTED)


def least_share_by_a_grid(fit, edges, age):
    forces = np.stack(np.meshgrid(np.linspace(0.1, 0.4, 20), np.linspace(0, 0.8, 40), np.linspace(0, 0.3, 30)), -1)
    exposure = np.clip(np.append(AGES, age)[:, None] - edges[:-1], 0, np.diff(edges))
    shares = -np.expm1(-forces.reshape(-1, 3) @ exposure.T)
    fall = fit.log_likelihood - binom.logpmf(POSITIVE, TESTED, shares[:, :-1]).sum(axis=1)
    return shares[2 * fall < chi2.ppf(0.95, 1), -1].min()


@pytest.mark.filterwarnings("ignore:the force from age 20")
@pytest.mark.parametrize("edge", [10, 20])
def test_the_band_allows_as_many_susceptible_adults_as_the_likelihood_does(edge):
    edges = np.array([0.5, 5, edge, 100])
    fit = km.fit_force(SERA, edges, maternal=0.5)
    # The band is an approximation, so only the size of this small share is held, within a factor.
    assert 1 / 1.5 < (1 - fit.band(ages=45)[0]) / (1 - least_share_by_a_grid(fit, edges, 45)) < 4


def test_the_band_stays_below_the_sensitivity():
    fit = km.fit_force(SERA, [0, 5, 100], maternal=0.5, sensitivity=0.98)
    assert fit.band()[1].max() == pytest.approx(0.98)


def test_the_table_has_the_band_of_the_level_asked_for():
    fit = km.fit_force(SERA)
    expected = -np.expm1(-np.outer(AGES, fit.interval("force", 0.8)))
    assert fit.to_frame(0.8)[["low", "high"]].to_numpy() == pytest.approx(expected)
