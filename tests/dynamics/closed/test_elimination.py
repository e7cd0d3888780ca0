"""An infection that has died out causes no second wave, and one that has not does.

An attack rate of 1e-5 is the seed alone: 10 in a million.
"""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import kermack as km
from kermack import kernels

BOX = kernels.Uniform(2, 7)
SCHEMES = [(), (0.25,), (0.25, "gregory", 2), (0.25, "nsfd"), (0.25, "discrete-time")]


def town(changes, kernel=BOX, infected=10):
    return km.AgeOfInfection(kernel, 2.5e-6, 1e6, infected, changes=changes)


def one_wave(number, left=1.0):
    """The share infected by a vanishing seed, from the classical relation."""
    return brentq(lambda z: z + left * np.expm1(-number * z), 1e-9, 1, xtol=1e-15)


@pytest.mark.parametrize("kernel", [BOX, stats.uniform(2, 5), lambda t: 0.2 * ((t >= 2) & (t < 7))])
@pytest.mark.parametrize("changes", [{20: 0, 40: 1}, {20: 0, 27: 1}, {20: 0, 40: 1, 400: 0.9}])
def test_the_final_size_is_the_cases_before_an_elimination(kernel, changes):
    # A snapshot: the cases of a run that stops on day 20, before any change.
    assert town(changes, kernel).final_size().attack_rate == approx(0.00082543, abs=5e-9)


def test_a_grid_does_not_carry_an_infection_past_its_end():
    date = 20 + np.pi / 10
    model, before = town({date: 0, date + 7: 1}), town({}).simulate(date, rtol=1e-8).series["cases"][-1]
    assert model.final_size(rtol=1e-6).attack_rate == approx((10 + before) / 1e6, rel=1e-5)
    assert model.simulate(200, rtol=1e-4).series["cases"][-1] == approx(before, rel=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("changes", [{0: 0, 21: 1}, {0: 0, 7: 1}, {0: 0, 1: 1, 2: 0, 7: 1}])
def test_a_seed_that_meets_nobody_while_infectious_infects_nobody(scheme, changes):
    assert town(changes).final_size(*scheme).attack_rate == approx(1e-5, rel=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_ends_where_its_run_does_after_an_elimination(scheme):
    changes = {20: 0, 40: 1}
    groups = km.MultiGroup(BOX, [[1.5, 1], [1, 1.5]], [5e5, 5e5], [10, 0], changes=changes)
    shedding = km.VirusShedding(BOX, kernels.Uniform(0, 5), [2.5e-6], 1, [1e6], 10, changes=changes)
    for model in (town(changes), groups, shedding):
        final = model.final_size(*scheme)
        assert final.overall_attack_rate < 0.002
        assert final.susceptible == approx(model.simulate(100, *scheme).susceptible[-1], rel=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_vanishing_seed_is_eliminated_too(scheme):
    assert town({20: 0, 40: 1}, infected=0).final_size(*scheme).attack_rate == 0
    assert town({20: 0, 25: 1}, infected=0).final_size(*scheme).attack_rate == approx(one_wave(2.5), rel=0.02)


@pytest.mark.parametrize(("kernel", "date"), [(BOX, 26.9), (kernels.Exponential(0.2), 600), (kernels.Gamma(3, 1), 200)])
def test_the_least_remainder_starts_a_second_wave(kernel, date):
    model = town({0: 0, date - 20: 1}, kernel)
    assert model.final_size().attack_rate == approx(1e-5 + one_wave(2.5, 1 - 1e-5), rel=1e-6)


def test_a_remainder_too_small_for_a_float_is_warned_of():
    model = town({0: 0, 1000: 1}, kernels.Exponential(1))
    with pytest.warns(km.ModelWarning, match="too small for a float"):
        assert model.final_size().attack_rate == approx(1e-5 + one_wave(2.5, 1 - 1e-5))
    with pytest.raises(km.ConvergenceError, match="too small for a float"):
        model.final_size(0.05, "nsfd")


def test_a_scheme_that_loses_the_last_case_says_so():
    model = town({0: 0, 7.2: 1}, kernels.Uniform(2.4, 7.4))
    with pytest.warns(km.ModelWarning, match="loses an infection"):
        assert model.final_size(0.5, "discrete-time").attack_rate == approx(1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_infection_dies_out_in_one_group_survives_in_another_and_never_reaches_a_third(scheme):
    shapes, contacts = [BOX, kernels.Gamma(3, 2), BOX], 2.5 * np.eye(3)
    model = km.MultiGroup(shapes, contacts, [1e6] * 3, [10, 10, 0], changes={0: 0, 21: 1})
    dead, alive, never = model.final_size(*scheme).attack_rate
    assert (dead, never) == (approx(1e-5, rel=1e-12), 0)
    assert alive == approx(one_wave(2.5), rel=0.02)


def test_a_border_that_opens_after_the_infection_has_gone_lets_nothing_through():
    closed, opened = [[0, 0], [0, 2.5]], [[0, 0], [1, 2.5]]
    late, early = (km.MultiGroup(BOX, closed, [1e6, 1e6], [10, 0], changes={date: opened}) for date in (8, 6))
    assert late.final_size().attack_rate[1] == 0
    assert early.final_size().attack_rate[1] == approx(one_wave(2.5), rel=1e-5)


def test_a_tiny_remainder_keeps_its_digits_down_a_one_way_chain():
    n, date = 40, 80
    contacts = 0.5 * np.eye(n) + 2 * np.eye(n, k=-1)  # each group passes on four times what it gets
    model = km.MultiGroup(kernels.Exponential(1), contacts, [1] * n, np.eye(n)[0] / 100, changes={0: 0, date: 1})
    left = 1 - np.eye(n)[0] / 100

    def ode(_, y):  # the hazard and the infectious, in units of what is left of the seed
        return np.append(contacts @ y[n:], left * np.exp(-unit * y[:n]) * (contacts @ y[n:]) - y[n:])

    unit = np.exp(-date) / 100
    hazard = solve_ivp(ode, (0, 400), np.eye(2 * n)[n], "DOP853", rtol=1e-10, atol=1e-12).y[:n, -1]
    assert model.final_size().attack_rate[1:] == approx(unit * hazard[1:], rel=1e-7, abs=0)


@pytest.mark.parametrize("seed", range(20))
def test_one_way_contacts_against_fixed_point_iteration(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 80)
    contacts = np.diag(rng.uniform(0, 0.8, n)) + np.diag(rng.uniform(0.1, 3, n - 1), -1)
    contacts += rng.choice([0, 1e-3]) * np.eye(n, k=1)
    order = rng.permutation(n)
    contacts, infected = contacts[np.ix_(order, order)], 10 ** rng.uniform(-40, -3) * (order == 0)
    rates = infected
    for _ in range(5000):  # from below, in positive terms
        rates = infected - (1 - infected) * np.expm1(-contacts @ rates)
    model = km.RenewalSystem(kernels.Exponential(1), contacts, 1, [1] * n, infected)
    assert model.final_size().attack_rate == approx(rates, rel=1e-10, abs=0)
