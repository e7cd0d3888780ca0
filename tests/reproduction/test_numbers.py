import math

import numpy as np
import pytest
from age_models import measles, single, stiff_classes, textbook
from pytest import approx
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

import kermack as km

LINEAR_BIRTH = 5.1223500029639775  # closed form: INT_0^14 0.5 a exp(-0.3 a) da
FLAT_TRANSMISSION = 0.8515014624274596  # closed form: 3 INT_0^1 (1 - exp(-2 a)) / 2 da
STIFF_CLASSES = 10.788454029143342  # a reference value, computed by a method other than collocation; not published


def assert_honest(model, exact, routes=None, rtol=1e-10):
    result = model.next_generation(routes, rtol=rtol)
    assert abs(result.value - exact) <= 10 * result.error + 1e-15 * exact
    assert result.error <= rtol * result.value


def test_one_compartment_matches_its_closed_form():
    assert_honest(single(14, 0.3, birth=lambda a: 0.5 * a), LINEAR_BIRTH)
    assert_honest(single(1, 2, transmission=3), FLAT_TRANSMISSION)


def test_each_route_has_its_state_reproduction_number():
    # Closed forms, from the 2 x 2 next-generation matrix of the two kinds of birth.
    model = km.AgeStructuredModel(
        14,
        [
            km.Transition("early", None, 0.7),
            km.Birth("early", "early", 0.3, route="infection"),
            km.Birth("early", "ill", 0.5, route="onset"),
            km.Transition("ill", None, 0.25),
            km.Birth("ill", "early", 0.6, route="infection"),
        ],
    )
    assert_honest(model, 2.0909742455513154, ["infection"])
    assert_honest(model, 2.909125531666617, "onset")


def test_a_jump_on_the_diagonal_gives_the_closed_form():
    # Closed form: R x'' = -x with x(0) = 0 and x'(1) = 0.
    assert_honest(single(1, 0, transmission=lambda a, s: 1.0 * (s > a)), 4 / math.pi**2)


def test_measles_in_china_matches_the_reference(data):
    # A reference value, computed by a method other than collocation; not a published one.
    contacts = np.loadtxt(data / "china_mistry18_contacts.csv", delimiter=",")
    edges = np.array([*range(0, 81, 5), 84, 100])
    rate = km.Steps(edges, 73 * contacts.T / np.diff(edges)[:, None])
    assert measles(rate, 100).reproduction_number() == approx(13.470557380308255, rel=1e-10)


def test_85_stiff_classes_match_the_reference():
    assert_honest(stiff_classes(), STIFF_CLASSES)


def test_85_classes_hidden_in_a_callable():
    steps = stiff_classes().processes[2].rate
    assert_honest(measles(lambda a, s: steps(a, s), 85, breakpoints=range(85)), STIFF_CLASSES)


def test_a_chain_of_equal_classes_keeps_its_digits():
    # The matrix is triangular, so each class on its own gives the number.
    model = single(40, 2, transmission=km.Steps(range(41), 3 * np.eye(40)))
    assert_honest(model, FLAT_TRANSMISSION)


def test_convergence_is_spectral():
    model = single(14, 0.3, birth=lambda a: 0.5 * a)
    results = [model.next_generation(degree=n) for n in (3, 6, 9, 12)]
    errors = np.array([abs(r.value - LINEAR_BIRTH) for r in results])
    assert np.all(errors[1:] < errors[:-1] / 300)
    assert [r.error for r in results] == approx(errors, rel=0.1, abs=1e-10)
    assert results[0].birth_matrix.shape == (3, 3)


@pytest.mark.parametrize("routes", [None, ["horizontal"], ["vertical"]])
def test_dense_matrices_give_the_same_number(routes):
    result = km.cases.hepatitis_b(0.2, 0.5).next_generation(routes, degree=12)
    assert textbook(result) == approx(result.value, rel=1e-11)


def test_compartments_that_exchange_people():
    # Closed form: the birth rate times the time spent in "a", from the inverse of the transition matrix.
    moves = [km.Transition("a", "b", 300), km.Transition("b", "a", 100), km.Transition("b", None, 2)]
    model = km.AgeStructuredModel(60, [*moves, km.Birth("a", "a", 5)])
    assert_honest(model, 5 * np.linalg.inv([[300, -100], [-300, 102]])[0, 0])


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda a: np.where(a < math.e, 1.0, 0.2), math.e + 0.2 * (100 - math.e)),
        (lambda a: 1 if 30 < a < 30.05 else 0, 0.05),
        (lambda a: abs(a - 31.7), (31.7**2 + 68.3**2) / 2),
        (lambda a: np.exp(-(((a - 61) / 0.02) ** 2)), 0.02 * math.sqrt(math.pi)),
        (lambda a: a**-0.5, 20),
        (lambda a: 1 + 1e-6 * (a > 99.9999), 100 + 1e-10),
    ],
)
def test_undeclared_roughness_is_found(rate, exact):
    # Closed forms: with no removal, the number is the integral of the rate.
    assert single(100, 0, birth=rate).reproduction_number() == approx(exact, rel=1e-10)


def test_undeclared_jump_in_a_function_of_two_ages():
    hidden = single(50, 1, transmission=lambda a, s: np.where((a < 17.3) & (s < 17.3), 2, 1))
    declared = single(50, 1, transmission=km.Steps([0, 17.3, 50], [[2, 1], [1, 1]]))
    assert_honest(hidden, declared.reproduction_number(rtol=1e-12))


def test_roughness_that_cannot_be_resolved_names_an_age():
    with pytest.raises(km.ConvergenceError, match=r"near age \d"):
        single(50, 1, transmission=lambda a, s: 1.0 * (a < 2 * s)).reproduction_number()
    with pytest.raises(km.ConvergenceError, match="near age"):
        single(1, 1, birth=lambda a: 1 / a).reproduction_number()


def test_mortality_that_blows_up_at_the_maximum_age():
    # Closed form: survival is 1 - a, whose integral is 1 / 2.
    assert_honest(single(1, lambda a: 1 / (1 - a), birth=1), 0.5)


def test_a_number_may_be_infinite_or_zero():
    model = single(1, 0, birth=0.1, transmission=3)
    result = model.next_generation(["vertical"])
    assert result.value == math.inf
    assert "horizontal transmission alone" in result.reason
    assert single(1, 0, birth=0, transmission=3).reproduction_number(["vertical"]) == 0
    assert single(1, 1).reproduction_number() == 0
    assert single(1, 1).growth_rate() == -math.inf
    assert single(2, 1, transmission=km.Steps([0, 1, 2], [[0, 0], [5, 0]])).reproduction_number() == 0


def test_an_unrelated_epidemic_does_not_make_a_number_infinite():
    model = km.AgeStructuredModel(1, [km.Birth("a", "a", 3, route="x"), km.Birth("b", "b", 0.5, route="y")])
    assert model.reproduction_number(["y"]) == approx(0.5)


def test_a_number_near_its_pole_says_so():
    # Closed form: 1 / (1 - the number of route x).
    model = km.AgeStructuredModel(1, [km.Birth("a", "a", 1 - 1e-8, route="x"), km.Birth("a", "a", 1, route="y")])
    with pytest.warns(km.ModelWarning, match="close to being unbounded"):
        result = model.next_generation(["y"])
    assert abs(result.value - 1e8) < 10 * result.error


@pytest.mark.parametrize(("removal", "birth", "max_age"), [(0.3, 0.9, 14), (50, 10, 100), (0, 1e-3, 2), (1, 500, 80)])
def test_growth_rate_solves_lotkas_equation(removal, birth, max_age):
    exact = brentq(lambda x: birth * -math.expm1(-x * max_age) / x - 1, -5, 1000, xtol=1e-14) - removal
    assert single(max_age, removal, birth=birth).growth_rate() == approx(exact, rel=1e-9)


def test_growth_rate_ignores_ages_that_cannot_infect():
    short = single(1, 0, birth=1e-4).growth_rate()
    assert single(500, 0, birth=km.Steps([0, 1], [1e-4])).growth_rate() == approx(short, rel=1e-9)


def test_eigenfunctions_of_a_separable_model():
    # Closed forms: new cases are proportional to a, and prevalence solves x' = 2 a - 2 x.
    result = single(1, 2, transmission=lambda a, s: 6 * a + 0 * s).next_generation()
    ages = np.linspace(0, 1, 7)
    assert result.distribution["I"](ages) == approx(2 * ages, abs=1e-10)
    assert result.prevalence["I"](ages) == approx(ages + np.expm1(-2 * ages) / 2, abs=1e-10)
    mean = quad(lambda a: 2 * a * -math.expm1(-2 * (1 - a)), 0, 1)[0]
    assert result.reproductive_value["I"](ages) == approx(-np.expm1(-2 * (1 - ages)) / mean, abs=1e-10)


def test_stiff_reproductive_value_is_resolved_before_an_edge():
    # Closed form: the value is proportional to 1 - exp(-200 (10 - a)).
    result = single(10, 200, transmission=1).next_generation()
    value = result.reproductive_value["I"]
    assert value(9.995) / value(5.0) == approx(1 - math.exp(-1), rel=1e-8)


def test_distribution_and_newborns_add_up():
    result = km.cases.hepatitis_b().next_generation()
    assert result.at_birth["latent"] > 0
    for name in result.compartments:
        assert result.distribution[name].sum() + result.at_birth[name] == approx(1)
    assert result.cases["latent"] == approx(1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: single(5, -1), "Transition I -> removed.*at least 0"),
        (lambda: single(5, lambda a: 3 - a), r"Transition I -> removed is -.* at age 3\."),
        (lambda: single(5, 1, birth=lambda a: np.where(a > 4, np.nan, 1)), r"Birth I -> I is nan at age 4\."),
        (lambda: single(5, 1, transmission=lambda a, s: np.where(s > 2, np.inf, 1)), "inf at age .* from age 2"),
        (lambda: single(5, lambda a: -1 if 2 < a < 2.01 else 1), "at age 2.0"),
        (lambda: km.Steps([0, 3, 2], [1, 1]), "2 follows 3"),
        (lambda: km.Steps([0, 3, 5], [1, -1]), "ages 3 to 5"),
        (lambda: km.Steps([0, 3], [1, 1]), "shape"),
        (lambda: single(5, 1, transmission=km.Steps([0, 5], [1])), "Transmission I -> I has the wrong shape"),
        (lambda: single(5, lambda a: [1, 2]), "one real number"),
        (lambda: single(5, 1, transmission=lambda a: a), "failed when called"),
        (lambda: single(5, 1, birth=1).reproduction_number(["vertcal"]), "Known: vertical"),
        (lambda: single(5, 1, breakpoints=[6]), "beyond max_age"),
        (lambda: single(0, 1), "max_age"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(km.ModelError, match=message):
        build().reproduction_number()


@pytest.mark.parametrize("slip", ["Acute", "acutee"])
def test_a_slip_in_a_compartment_is_noticed(slip):
    with pytest.warns(km.ModelWarning, match="Did you mean 'acute'"):
        km.AgeStructuredModel(1, [km.Transition("acute", "recovered", 1), km.Birth("acute", slip, 1)])


def test_a_dead_end_does_not_change_the_growth_rate():
    # The Euler-Lotka equation of the core, in closed form.
    core = [km.Transition("I", "C", 5), km.Transition("I", None, 47), km.Transmission("I", "I", 0.3)]
    branch = [km.Transition("C", None, 0.02), km.Transmission("C", "D", 0.01)]
    rate = km.AgeStructuredModel(75, core + branch).growth_rate()
    assert 0.3 * (75 - 1 / (52 + rate)) / (52 + rate) == approx(1, rel=1e-9)


def test_a_growth_rate_far_below_threshold_with_a_crease():
    def model(removal):
        return single(80, removal, transmission=lambda a, s: np.exp(-abs(a - s)))

    assert model(52).growth_rate() + 50 == approx(model(2).growth_rate(), abs=1e-7)


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_a_hazard_that_is_infinite_at_the_last_age(power):
    # Closed forms: survival is (1 - a / 80)^power.
    result = single(80, lambda a: power / (80 - a), birth=0.05).next_generation()
    assert (result.value, result.elasticities["Transition I -> removed"]) == approx(
        (4 / (1 + power), -power / (1 + power))
    )


def test_a_distribution_is_a_rate():
    assert single(99, 0, birth=stats.lognorm(0.3, scale=5)).reproduction_number() == approx(1, rel=1e-10)
