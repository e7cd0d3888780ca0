"""Intervals from few and scattered counts, whose likelihood has a second valley far from the estimate."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import chi2, nbinom

import kermack as km
from kermack.analysis.fitting.fit import fit_function


def logistic(total, rate, middle):
    return total * np.diff(expit(rate * (np.arange(21) - middle)))


def fitted(counts, most):
    bounds = {"total": (0, most), "rate": (0, 5), "middle": (-10, 60)}
    return fit_function(lambda p, *_: logistic(**p), km.Counts(counts), bounds, noise="negative-binomial", build=dict)


def least_rise(fit, means_at, start):
    """Twice the fall in the log-likelihood, least over the arguments of `means_at` and the size."""

    def rise(x):
        size = np.exp(x[-1])
        return 2 * (
            fit.log_likelihood - np.nansum(nbinom.logpmf(fit.data.values, size, size / (size + means_at(*x[:-1]))))
        )

    return minimize(rise, [*start, -0.5], method="Nelder-Mead").fun


def test_a_parameter_reaches_the_end_of_the_farther_valley():
    fit = fitted([0, 0, 0, np.nan, 0, 0, 2, 2, 0, 5, 2, 3, 1, 2, 3, 0, 14, 0, 1, 1], 1800)
    high = fit.interval("total")[1]
    rise = least_rise(fit, lambda rate, middle: logistic(high, rate, middle), [0.2, 25])
    assert rise == pytest.approx(chi2.ppf(0.95, 1), abs=1e-3)


def test_a_measure_reaches_the_end_of_the_farther_valley():
    fit = fitted([0, 0, 0, np.nan, 2, 0, 0, 7, 5, 13, 2, 10, 7, 0, 0, 0, 0, 7, 11, 3], 2400)
    with pytest.warns(match="cut short above.*bounds of total"):
        high = fit.interval(lambda p: p["total"] * p["rate"] / 4)[1]
    rise = least_rise(fit, lambda middle: logistic(2400, high / 600, middle), [35])
    assert rise == pytest.approx(chi2.ppf(0.95, 1), abs=1e-3)
