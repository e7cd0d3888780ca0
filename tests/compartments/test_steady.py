"""Equilibria, against reference values, closed forms and ODE solves in age."""

import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
from compartment_models import hepatitis, leaky_vaccine, measles, seirs
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from slow import slow_after

import kermack as km


@pytest.mark.parametrize(
    ("model", "expected"),  # reference values, from ODEs in age
    [
        (hepatitis(0, 1), [0.0197066961420, 0.0237101433019, 0.169177265120, 0.189051972918]),
        (hepatitis(0, 1, km.cases.edmunds_carriage), [0.225071303375, 0.348982370777, 0.0184828887121, 0.740323059264]),
        (hepatitis(), [1.45442840848e-4, 1.02891177774e-4, 0.501321574723, 1.168223578438e-3]),
    ],
)
def test_hepatitis_b(model, expected):
    (state,) = model.equilibria().all_endemic
    found = [state.share("carrier"), state.share("carrier", ages=(0, 5)), state.share("susceptible"), state.force(1.5)]
    assert found == approx(expected, rel=1e-9)
    assert state.count() == approx(75, rel=1e-13)
    assert state.density["carrier"].sum() == approx(75 * expected[0], rel=1e-9)


@pytest.mark.parametrize(
    ("coverage", "r0", "forces", "infectious"),  # reference values, from ODEs in age
    [
        (0, 11.2266963809, [0.345659708833, 0.184021475856, 0.056508039996], 1.71167921996e-4),
        (0.8, 2.28697719422, [0.040870793051, 0.076480155768, 0.017175315434], 3.65675391870e-5),
    ],
)
def test_measles(coverage, r0, forces, infectious):
    model = measles(coverage)
    state = model.equilibria().endemic
    assert model.reproduction_number() == approx(r0, rel=1e-10)
    assert state.force([0, 5, 80]) == approx(forces, rel=1e-9)
    assert state.share("I") == approx(infectious, rel=1e-9)
    assert state.flow("Dose S -> R") == approx(coverage * math.exp(-forces[0]), rel=1e-9)


def leaky_shares(beta):
    """The positive roots of the quadratic that the leaky vaccine's steady state satisfies."""
    i = np.polynomial.Polynomial([0, 1])
    leaving_v = beta / 4 * i + 0.3
    roots = (beta * (1 - i) * (leaving_v + 3 / 4) - 10.1 * (leaving_v + 3)).roots()
    return sorted(root.real for root in roots if root.imag == 0 and root.real > 0)


def test_two_endemic_states_below_threshold():
    model = leaky_vaccine()
    assert model.reproduction_number() == approx(0.945094509451, rel=1e-10)  # reference values
    assert [s.prevalence for s in model.equilibria().all_endemic] == approx([0.0160325666091, 0.507300766724], rel=1e-9)


FOLD = brentq(lambda beta: len(leaky_shares(beta)) - 1, 15, 30, xtol=1e-13)


@pytest.mark.parametrize("beta", [1, FOLD * (1 - 1e-6), FOLD * (1 + 1e-6), FOLD * 1.01, 31.74, 31.75, 300])
def test_states_on_either_side_of_a_fold(beta):
    assert [s.prevalence for s in leaky_vaccine(beta).equilibria().all_endemic] == approx(leaky_shares(beta), rel=1e-8)


@pytest.mark.parametrize("r0", [0.5, 0.9999, 1.0001, 1.6, 50])
def test_an_ode_model_has_its_closed_form(r0):
    state = seirs(r0, stages=3).equilibria().endemic
    if r0 < 1:
        assert state is None
        return
    assert state.share(["E", "I", "R0", "R1", "R2"]) == approx(1 - 1 / r0, rel=1e-8)
    assert state.count() == approx(1, rel=1e-12)


@pytest.mark.parametrize("r0", [1.0001, 50])
def test_a_rare_infection_keeps_its_digits_when_it_leaves_no_immunity(r0):
    recovery = 1e4
    processes = [km.Infection("S", "E", "I", contacts=r0 * (recovery + 1) * 1001), km.Transition("E", "I", 1e-3)]
    model = km.CompartmentModel(
        math.inf, ["S", "E", "I"], ["E", "I"], [*processes, km.Transition("I", "S", recovery)], 1, 1
    )
    assert model.equilibria().endemic.prevalence == approx(1 - 1 / r0, rel=1e-8)  # S = 1 / R0


def test_the_mean_age_at_infection():
    processes = [km.Infection("S", "I", "I", contacts=250), km.Transition("I", "R", 24.98)]
    state = km.CompartmentModel(math.inf, ["S", "I", "R"], "I", processes, 7, 0.02).equilibria().endemic
    assert state.mean_age_at_infection == approx(50 / 10, rel=1e-9)  # the life expectancy over R0
    assert state.density["S"](3.0) == approx(7 * math.exp(-0.2 * 3), rel=1e-9)
    assert state.incidence() == approx(state.flow("Transition I -> R") * 25 / 24.98, rel=1e-9)


def test_every_part_that_can_sustain_itself_is_infected():
    processes = [km.Dose("S", "T", 0, 0.5), km.Transition("I", "S", 1), km.Transition("J", "T", 1)]
    processes += [km.Infection("S", "I", "I", contacts=16), km.Infection("T", "J", "J", contacts=6)]
    state = km.CompartmentModel(math.inf, ["S", "T", "I", "J"], ["I", "J"], processes, 1, 1).equilibria().endemic
    assert [state.share("I"), state.share("J")] == approx([0.5 - 2 / 16, 0.5 - 2 / 6], rel=1e-9)  # two SIS models


def random_model(seed):
    """Maternal antibodies, a dose, reinfection, deaths from disease and vertical transmission, with its own ODE."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 7))
    edges = np.append(0, np.cumsum(rng.uniform(1, 20, n)))
    i, j = np.indices((n, n))
    patterns = [1.0, i >= j, i <= j, np.exp(-8.0 * (i - j) ** 2), (rng.random((n, n)) < 0.4) | (i == j)]
    matrix, per_capita = rng.uniform(0.1, 1, (n, n)) * patterns[seed % 5], seed % 2
    recovery = 10 ** rng.uniform(-1, 2)
    lethality, waning, leak = recovery * rng.uniform(0, 0.2), 10 ** rng.uniform(-3, 1), rng.uniform(0, 0.3)
    age, coverage = edges[-1] * rng.uniform(0.01, 0.5), rng.uniform(0, 0.9)

    def mortality(a):
        return 0.002 * np.exp(a / 25)

    def contacts(factor):
        if per_capita:
            return {"contacts": km.ContactMatrix(factor * matrix, edges=edges)}
        return {"rate": km.Steps(edges, factor * matrix)}

    def weight(a):
        return 1 + 0.5 * np.cos(a / 7)

    processes = [
        km.Infection("S", "I", {"I": weight}, **contacts(1), name="first"),
        km.Infection("R", "I", {"I": weight}, **contacts(1), susceptibility=leak),
        km.Inheritance("S", "I", {"I": 0.3}, lambda a: a),
        km.Inheritance("S", "M", {"R": 0.8}, lambda a: a),
        km.Transition("M", "S", 2),
        km.Transition("I", "R", recovery),
        km.Transition("I", None, lethality),
        km.Transition("R", "S", waning),
        km.Dose("S", "R", age, coverage),
    ]
    model = km.CompartmentModel(edges[-1], ["S", "M", "I", "R"], ["I"], processes, 3.0, mortality)
    r0 = 1 + 10 ** rng.uniform(-4, 1.69)
    model = model.scaled_to(r0)
    first = model.processes[0]

    def exerted(forces, infected_births, protected_births):
        """The forces and chances that follow from these, by integrating in age."""

        def slope(a, y, force):
            s, m, sick, r = y[:4]
            flows = [
                2 * m + waning * r - force * s,
                -2 * m,
                force * (s + leak * r) - (recovery + lethality) * sick,
                recovery * sick - (waning + leak * force) * r,
            ]
            return [*(flows - mortality(a) * y[:4]), weight(a) * sick, y[:4].sum(), a * sick, a * r, a * y[:4].sum()]

        left = 3 * (1 - infected_births)
        y = np.array([left * (1 - protected_births), left * protected_births, 3 * infected_births, *[0] * 6])
        infectious, living = np.zeros(n), np.zeros(n)
        for lo, hi in pairwise(np.union1d(edges, age)):
            k = np.searchsorted(edges, lo, side="right") - 1
            if lo == age:
                y[[0, 3]] += coverage * y[0] * np.array([-1, 1])
            y[4:6] = 0
            y = solve_ivp(slope, (lo, hi), y, "LSODA", args=(forces[k],), rtol=1e-12, atol=1e-40).y[:, -1]
            infectious[k], living[k] = infectious[k] + y[4], living[k] + y[5]
        new = first.contacts.values @ (infectious / living) if per_capita else first.rate.values @ infectious
        return new, 0.3 * y[6] / y[8], 0.8 * y[7] / y[8]

    return model, r0, edges, exerted


@pytest.mark.parametrize("seed", slow_after(4, range(15)))
def test_a_state_reproduces_itself_under_an_ode_solver(seed):
    model, r0, edges, exerted = random_model(seed)
    assert model.reproduction_number() == approx(r0, rel=1e-9)
    states = model.equilibria().all_endemic
    assert len(states) % 2 == 1  # above threshold the branch must cross an odd number of times
    for state in states:
        forces, infected = state.force(edges[:-1], "first"), state.flow("Inheritance S -> I") / 3
        protected = state.flow("Inheritance S -> M") / 3 / (1 - infected)
        again = exerted(forces, infected, protected)
        assert again[0] == approx(forces, rel=1e-9, abs=1e-12 * forces.max())
        assert again[1:] == approx((infected, protected), rel=1e-9, abs=1e-12 * state.prevalence)


@pytest.mark.parametrize(
    "rate",
    [
        lambda a, s: 0.5 * np.exp(-a / 30 - s / 20),
        lambda a, s: np.exp(-abs(a - s) / 5),
        lambda a, s: 1.0 * (abs(a - s) < 4),
    ],
)
def test_a_function_of_two_ages_exerts_the_force_that_it_is_under(rate):
    processes = [km.Infection("S", "I", "I", rate=rate), km.Transition("I", "R", 2)]
    state = km.CompartmentModel(40, ["S", "I", "R"], "I", processes).scaled_to(3).equilibria().endemic
    factor = 3 / km.CompartmentModel(40, ["S", "I", "R"], "I", processes).reproduction_number()
    x, w = np.polynomial.legendre.leggauss(30)
    for a in (0.7, 13.3, 31.9):
        edges = np.union1d(state.edges, np.clip([a - 4, a, a + 4], 0, 40))
        s = edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2
        direct = factor * np.diff(edges) / 2 @ (rate(a, s) * state.people("I", s)) @ w
        assert state.force(a) == approx(direct, rel=1e-8)


def test_a_model_notices_that_its_function_has_changed():
    recovery = [1.0]
    processes = [km.Infection("S", "I", "I", contacts=8), km.Transition("I", "S", lambda a: recovery[0] + 0 * a)]
    model = km.CompartmentModel(math.inf, ["S", "I"], "I", processes, 1, 1)
    assert model.equilibria().endemic.prevalence == approx(1 - 2 / 8)
    recovery[0] = 3.0
    assert model.equilibria().endemic.prevalence == approx(1 - 4 / 8)
    assert model.reproduction_number() == approx(2)


def test_a_life_table_needs_no_last_age():
    def share(max_age):
        contacts = km.ContactMatrix([[300, 100], [50, 400]], edges=[0, 15, math.inf])
        model = measles(0.3, contacts, max_age=max_age, mortality=lambda a: 1e-4 * np.exp(a / 11))
        return model.equilibria().endemic.share("I"), model.reproduction_number()

    assert share(math.inf) == approx(share(125), rel=1e-9)  # survival to 125 is 1e-41


def test_models_and_states_can_be_pickled():
    model = measles()
    state = model.equilibria().endemic
    assert pickle.loads(pickle.dumps(model)).equilibria().endemic.share("I") == state.share("I")
    assert pickle.loads(pickle.dumps(state)).force(3) == state.force(3)


@pytest.mark.parametrize("r0", [0.95, 1.0001, 1.5])
def test_strongly_assortative_contacts_have_an_endemic_state_just_above_threshold(r0):
    i, j = np.indices((40, 40))
    contacts = km.ContactMatrix(np.exp(-((i - j) ** 2.0)), edges=np.arange(41))
    processes = [km.Infection("S", "I", "I", contacts=contacts), km.Transition("I", "S", 0.2)]
    states = km.CompartmentModel(40, ["S", "I"], "I", processes).scaled_to(r0).equilibria().all_endemic
    assert len(states) == (r0 > 1)  # an SIS model is monotone and concave, so it has one state just if R0 > 1
    assert all(state.prevalence > 0 and state.error < 1e-8 for state in states)
