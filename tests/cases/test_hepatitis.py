import math
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq

import kermack as km


def numbers(model):
    return [model.reproduction_number(routes) for routes in (None, ["horizontal"], ["vertical"])]


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ((0.1, 0.59), (1.00446178363371, 1.00449306408842, 2.765546574)),
        ((0, 1), (1.86410140493973, 1.87508635783939, math.inf)),
        ((0.1, 0), (0.61307770458261, 0.61307770458261, 0)),
        ((0.2, 0.5), (0.73293744320529, 0.73147007182717, 0.01656453528571)),
    ],
)
def test_r0_and_type_reproduction_numbers_match_reference_values(parameters, expected):
    # Reference values, computed independently of this library.
    assert numbers(km.cases.hepatitis_b(*parameters)) == approx(expected, rel=1e-9)


def test_edmunds_carriage_gives_its_reference_values():
    # Reference values, computed independently of this library.
    model = km.cases.hepatitis_b(carriage=km.cases.edmunds_carriage)
    assert numbers(model) == approx([2.09461309130890, 2.13043852751001, math.inf], rel=1e-9)


def test_real_rates_give_the_same_numbers_as_steps_or_functions(data):
    # Reference values for China, computed independently of this library.
    deaths = pd.read_csv(data / "china_wpp2019_female_mx.tsv", sep="\t")
    births = pd.read_csv(data / "china_wpp2019_percent_asfr.tsv", sep="\t")
    mortality = km.Steps([*deaths["age"], math.inf], deaths["2015-2020"])
    fertility = km.Steps(range(15, 51, 5), births["2015-2020"] * 1.69 / 500 / 2.13)
    expected = approx([0.91104444613051, 0.91061059330272, 0.04896974741860], rel=1e-9)
    assert numbers(km.cases.hepatitis_b(0.1, 0.5, mortality, fertility)) == expected
    assert numbers(km.cases.hepatitis_b(0.1, 0.5, lambda a: mortality(a), lambda a: fertility(a))) == expected


def test_constant_mortality_in_every_form():
    forms = (0.02, km.Steps([0, 100], [0.02]), lambda a: 0.02)
    values = [km.cases.hepatitis_b(mortality=form).reproduction_number() for form in forms]
    assert values == approx([values[0]] * 3, rel=1e-10)
    assert values[0] < 0.95


def test_threshold_and_growth_rates_match_reference_values():
    # Reference values, computed independently of this library.
    theta = brentq(lambda x: km.cases.hepatitis_b(0.1, x).reproduction_number() - 1, 0.5, 0.6)
    assert theta == approx(0.5845404942, rel=1e-9)
    assert km.cases.hepatitis_b(0, 1).growth_rate() == approx(1.0513121733, rel=1e-9)
    assert km.cases.hepatitis_b(0.2, 0.5).growth_rate() == approx(-0.0410706079, rel=1e-9)


def test_the_fitted_contact_rates_match_reference_values():
    # Reference values, computed independently of this library.
    rate = next(p.rate for p in km.cases.hepatitis_b().processes if isinstance(p, km.Transmission))
    k = [1.07005380016, 0.60669235874, 0.33772623779, 0.14850520244, 0.02731051531, 0.06796456992, 0.04098210888]
    assert rate.values[0] == approx(k, rel=1e-9)


@pytest.mark.parametrize("pattern", ["max", "susceptible", "diagonal", [[0, 2, -1], [2, 1, 2], [-1, 2, 2]]])
def test_any_pattern_gives_back_the_force(pattern):
    edges, force = np.array([0, 5, 15, 70]), np.array([0.12, 0.1, 0.03])
    infectious = -np.diff(np.exp(-np.append(0, np.cumsum(force * np.diff(edges))))) / 26
    assert km.contacts_from_force(edges, force, 26, pattern).values @ infectious == approx(force)


def test_bad_input():
    with pytest.raises(km.ModelError, match="negative rate"):
        km.contacts_from_force([0, 5, 70], [0.001, 0.3], 26)
    with pytest.raises(km.ModelError, match="unprotected_births must be at most 1"):
        km.cases.hepatitis_b(unprotected_births=1.2)
    with pytest.raises(km.ModelError, match="carriage is a probability"):
        km.cases.hepatitis_b(carriage=lambda a: a)


def test_a_model_and_its_result_can_be_pickled():
    model = km.cases.hepatitis_b(mortality=km.Steps([0, 99], [0.01]), fertility=km.kernels.Uniform(18, 45))
    result = model.next_generation()
    assert pickle.loads(pickle.dumps(model)).reproduction_number() == result.value
    assert pickle.loads(pickle.dumps(result)).at_birth == result.at_birth
