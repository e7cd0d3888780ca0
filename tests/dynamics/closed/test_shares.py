"""`still_infected`, and the share of cases with symptoms."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp

import kermack as km
from kermack import kernels

PERIOD = kernels.Exponential(0.2)


def sir(share):
    return km.AgeOfInfection(PERIOD, 2.5e-6, 1e6, 10, still_infected=share)


def rising(t):
    return 0.9 / (1 + np.exp(3 - t))


@pytest.mark.parametrize("share", [PERIOD.survival, stats.expon(scale=5).sf, lambda t: 1 - PERIOD.cumulative(t)])
def test_the_peak_of_prevalence_is_that_of_sir(share):
    exact = 1e6 - 4e5 * (1 + np.log(999_990 / 4e5))  # from the first integral of SIR
    assert sir(share).simulate(100).peak("prevalence").height == approx(exact, rel=1e-6)


@pytest.mark.parametrize("kernel", [kernels.Trapezoid(1, 2.3, 4, 9.1), kernels.Gamma(3, 2) + kernels.Uniform(1, 4)])
def test_one_minus_a_cumulative_is_the_survival(kernel):
    rounded, exact = sir(lambda t: 1 - kernel.cumulative(t) / kernel.integral), sir(kernel.survival)
    assert rounded.simulate(60, 0.1).prevalence == approx(exact.simulate(60, 0.1).prevalence, rel=1e-10)


@pytest.mark.parametrize("density", [PERIOD, kernels.Gamma(3, 2), kernels.Exponential(2), stats.lognorm(0.5, scale=5)])
def test_a_density_is_no_share(density):
    with pytest.raises(km.ModelError, match=r"is a density.*\.survival"):
        sir(density)
    with pytest.raises(km.ModelError, match="is a density"):
        km.MultiGroup(PERIOD, [[2]], [100], still_infected=density)
    with pytest.raises(km.ModelError, match="is a density"):
        km.Asymptomatic(PERIOD, PERIOD, 0.5, still_infected=(PERIOD.survival, density))


@pytest.mark.parametrize(
    ("share", "message"), [(lambda t: 0.2 * np.exp(-t / 5), "looks like a density"), (10 * PERIOD, "at most 1")]
)
def test_a_doubtful_share_is_warned_of(share, message):
    with pytest.warns(km.ModelWarning, match=message):
        sir(share)


def test_a_negative_share_is_refused():
    with pytest.raises(km.ModelError, match="still_infected.*negative"):
        sir(lambda t: 1 - t / 5)


@pytest.mark.parametrize("scheme", [(), (0.1,), (0.1, "nsfd")])
def test_carriers_stay_infected_for_ever(scheme):
    run = sir(lambda t: 0.1 + 0.9 * np.exp(-t / 5)).simulate(150, *scheme)
    # A tenth of all cases so far, and nine tenths of SIR's prevalence, which is 5 phi.
    assert run.prevalence == approx(0.1 * (10 + run.series["cases"]) + 4.5 * run.infectivity, rel=2e-6)


def test_a_lasting_share_may_jump_and_be_split_between_paths():
    def lasting(t):
        return np.where(t < 3.3, 1, 0.25)

    ever, early = (sir(share).simulate(60) for share in (lasting, lambda t: 0.75 * (t < 3.3)))
    assert ever.peak("prevalence").height > early.peak("prevalence").height
    assert ever.prevalence[-1] == approx(early.prevalence[-1] + (10 + ever.series["cases"][-1]) / 4, rel=1e-5)
    for share in (0.3, rising):
        paths = km.Asymptomatic(PERIOD, PERIOD, share, 2.5, 1e6, 10, still_infected=(lasting, lasting))
        assert paths.simulate(60).prevalence[-1] == approx(ever.prevalence[-1], rel=1e-5)


def test_prevalence_by_group_against_the_ode():
    rates, contacts, sizes = np.array([0.2, 0.5]), np.array([[2, 1], [0.5, 1.5]]), np.array([1000, 2000])
    periods = [kernels.Exponential(rate) for rate in rates]
    shares = {"old": periods[1].survival, "young": periods[0].survival}
    run = km.MultiGroup(periods, contacts, sizes, [5, 0], groups=["young", "old"], still_infected=shares).simulate(40)

    def ode(_, y):
        new = y[:2] * (contacts @ (rates * y[2:] / sizes))
        return np.append(-new, new - rates * y[2:])

    exact = solve_ivp(ode, (0, 40), [995, 2000, 5, 0], "DOP853", t_eval=run.t, rtol=1e-11, atol=1e-11).y[2:].T
    assert run.prevalence == approx(exact, abs=1e-6 * exact.max())


def test_prevalence_beside_a_pathogen():
    run = km.VirusShedding(PERIOD, PERIOD, [0.01, 0.02], 1, [100, 200], 1, still_infected=PERIOD.survival).simulate(30)
    assert run.prevalence == approx(5 * run.infectivity, rel=1e-6)


def test_a_model_with_a_callable_share_can_be_pickled():
    model = km.Asymptomatic(PERIOD, 0.5 * PERIOD, rising, 3, 1000, 1, still_infected=(PERIOD.survival, np.ones_like))
    run = pickle.loads(pickle.dumps(model)).simulate(20, 0.1)
    assert np.array_equal(pickle.loads(pickle.dumps(run)).prevalence, model.simulate(20, 0.1).prevalence)
