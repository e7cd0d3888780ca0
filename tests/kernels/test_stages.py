"""The law of a sum of independent times."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

import kermack as km
from kermack import kernels as k

AGES = np.array([0.05, 0.7, 1.3, 2.9, 8.0])


def test_two_exponential_stages_are_hypoexponential():
    assert k.stages(k.Exponential(2), k.Exponential(3))(AGES) == approx(6 * (np.exp(-2 * AGES) - np.exp(-3 * AGES)))


@pytest.mark.parametrize("shapes", [(2.5, 1.2), (2, 3), (0.6, 1), (1, 45)])
def test_gamma_stages_of_one_scale_add_their_shapes(shapes):
    total, exact = k.stages(*(k.Gamma(shape, 0.5) for shape in shapes)), stats.gamma(sum(shapes), scale=0.5)
    ages = exact.ppf([0.001, 0.2, 0.5, 0.9, 0.9999])
    assert total(ages) == approx(exact.pdf(ages), rel=1e-9)
    assert total.survival(ages) == approx(exact.sf(ages), rel=1e-9)


def test_three_uniform_stages_have_the_irwin_hall_density():
    # t^2 / 2, 3 / 4 at the centre, and (3 - t)^2 / 2.
    assert k.stages(*[k.Uniform(0, 1)] * 3)([0.5, 1.5, 2.2, 3.1]) == approx([0.125, 0.75, 0.32, 0], abs=1e-13)


def test_a_short_stage_before_a_lognormal_one_agrees_with_quadrature():
    short, long = k.Exponential(73), k.Lognormal(0, 0.5)
    exact = [integrate.quad(lambda s, t=t: short(s) * long(t - s), 0, min(t, 0.6), epsabs=1e-14)[0] for t in AGES]
    assert k.stages(short, long)(AGES) == approx(exact, abs=1e-12)


def test_fixed_delays_shift_and_masses_multiply():
    total = k.stages(0.5 * k.Dirac(1) + 0.25 * k.Dirac(2), k.Exponential(1), k.Dirac(0.2))
    exact = sum(mass * stats.expon(start).cdf(AGES) for start, mass in ((1.2, 0.5), (2.2, 0.25)))
    assert total.cumulative(AGES) == approx(exact)
    assert total.laplace(1.0) == approx((0.5 * np.exp(-1.2) + 0.25 * np.exp(-2.2)) / 2)
    assert k.stages(k.Dirac(1), k.Dirac(2)) == k.Dirac(3)


def test_no_stages_are_refused():
    with pytest.raises(km.ModelError, match="at least one"):
        k.stages()
