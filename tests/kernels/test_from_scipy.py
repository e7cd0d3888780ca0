import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import kermack as km
from kermack.kernels.function import as_kernel

NEEDLE = stats.Mixture([stats.Normal(mu=10), stats.Normal(mu=50, sigma=1e-3)], weights=[0.9995, 0.0005])


@pytest.mark.parametrize(
    ("given", "textbook_mean"),
    [
        (stats.Binomial(n=10, p=0.5), 5),
        (stats.make_distribution(stats.poisson)(mu=3), 3),
        (stats.poisson(3, loc=2), 5),
        (stats.geom(0.01), 100),
        (stats.rv_discrete(values=([2, 500], [0.5, 0.5])), 251),
        (stats.rv_histogram(([1, 3], [0, 1, 2])), 1.25),
        (stats.Mixture([stats.Normal(mu=10), stats.Normal(mu=30)], weights=[0.25, 0.75]), 25),
        (NEEDLE, 10.02),
        (stats.Mixture([stats.Normal(mu=10), stats.Normal(mu=9.3, sigma=1e-5)], weights=[0.9995, 0.0005]), 9.99965),
        (stats.beta(0.2, 0.3, loc=1), 1.4),
        (2 * stats.Uniform(a=0, b=1) + 4, 5),
        (stats.truncate(stats.Normal(), lb=0), math.sqrt(2 / math.pi)),
        (stats.exp(stats.Normal()), math.exp(0.5)),
    ],
)
def test_a_distribution_keeps_its_mass_and_its_mean(given, textbook_mean):
    kernel = as_kernel("infectivity", given)
    assert (kernel.integral, kernel.mean) == approx((1, textbook_mean), rel=1e-10)


def test_both_kinds_of_binomial_give_one_epidemic():
    new, old = (km.AgeOfInfection(d, 2.5) for d in (stats.Binomial(n=10, p=0.5), stats.binom(10, 0.5)))
    assert float(new.reproduction_number()) == approx(2.5)  # beta times a mass of 1
    assert float(new.growth_rate()) == approx(float(old.growth_rate()), rel=1e-12)


@pytest.mark.parametrize("given", [stats.norm(4, 4.75), 4.75 * stats.Normal() + 4])
def test_mass_before_age_zero_gets_a_warning(given):
    # Closed form: the normal mass above 0.
    with pytest.warns(km.ModelWarning, match="infectivity.*0.8001, not 1.*not rescaled"):
        assert as_kernel("infectivity", given).integral == approx(math.erfc(-4 / 4.75 / math.sqrt(2)) / 2)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_density_that_disagrees_with_its_cdf_is_refused(factor):
    class Inconsistent(stats.rv_continuous):
        def _pdf(self, x):
            return factor * np.exp(-x)

        def _cdf(self, x):
            return -np.expm1(-x)

    with pytest.raises(km.ConvergenceError, match=f"integrates to {factor} .* cdf gives 1"):
        as_kernel("infectivity", Inconsistent(a=0)())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.Normal, "freeze"),
        (stats.gamma([1, 2]), "one number"),
        (stats.Normal(mu=[1, 2]), "one number"),
        (stats.gamma(-1), "invalid parameters"),
        (stats.poisson(-1), "invalid parameters"),
        (stats.Binomial(n=10, p=2), "invalid parameters"),
        (stats.norm(-100, 1), "no mass at positive ages"),
        (stats.poisson(3, loc=0.5), "days 0 to 100,000"),
        (stats.zipf(1.5), "days 0 to 100,000"),
        (stats.skellam(3, 2), "days 0 to 100,000"),
    ],
)
def test_a_bad_distribution_is_a_model_error(given, message):
    with pytest.raises(km.ModelError, match=f"infectivity.*{message}"):
        as_kernel("infectivity", given)
