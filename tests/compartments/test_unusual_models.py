"""Models in which the uninfected spread something, infection reshapes the population, or a strain dies out."""

import math
from dataclasses import replace

import numpy as np
import pytest

import kermack as km
from kermack import Campaign, CompartmentModel, Dose, Infection, Inheritance, Steps, Transition


def test_rescaling_keeps_boosting_in_proportion():
    def pertussis(contacts):
        processes = [
            Infection("S", "I", "I", contacts=contacts),
            Infection("W", "R", "I", contacts=5 * contacts),
            Transition("I", "R", 17),
            Transition("R", "W", 0.2),
            Transition("W", "S", 0.2),
        ]
        return CompartmentModel(math.inf, ["S", "I", "R", "W"], "I", processes, mortality=0.02)

    direct = pertussis(15 * 17.02).equilibria().endemic  # R0 = contacts / (recovery + mortality)
    assert pertussis(1).scaled_to(15).equilibria().endemic.prevalence == pytest.approx(direct.prevalence, rel=1e-8)


@pytest.mark.parametrize("coverage", [0, 0.1])
def test_a_live_vaccine_that_spreads(coverage):
    processes = [
        Dose("S", "V", 0, coverage),
        Infection("S", "V", "V", contacts=20),
        Infection("S", "I", "I", contacts=60),
        Transition("V", "R", 9.98),
        Transition("I", "R", 9.98),
    ]
    model = CompartmentModel(math.inf, ["S", "V", "I", "R"], "I", processes, mortality=0.02)
    # The ODE's steady share s solves (1 - s)(1 - 2 s) = coverage. With no dose, the vaccine is never there.
    susceptible = (3 - math.sqrt(1 + 8 * coverage)) / 4 if coverage else 1
    assert model.reproduction_number() == pytest.approx(6 * susceptible, rel=1e-9)
    assert model.equilibria().endemic.share("S") == pytest.approx(1 / 6, rel=1e-8)


def test_awareness_that_sustains_itself():
    processes = [
        Infection("S", "I", "I", contacts=3),
        Infection("S", "A", ["A", "I"], contacts=1),
        Transition("I", "S", 1),
        Transition("A", "S", 0.5),
    ]
    found = CompartmentModel(math.inf, ["S", "A", "I"], "I", processes, mortality=0.02).equilibria()
    # From the ODE: S is 0.52 without infection and 0.34 with it, and then 0.52 A = 0.34 (1 - S).
    assert found.disease_free.share("S") == pytest.approx(0.52, rel=1e-9)
    assert found.endemic.share("A") == pytest.approx(0.34 * 0.66 / 0.52, rel=1e-8)


def test_the_infected_outlive_the_susceptible():
    processes = [Infection("S", "I", "I", rate=0.5), Transition("S", None, 1), Transition("I", None, 0.05)]
    state = CompartmentModel(math.inf, ["S", "I"], "I", processes).equilibria().endemic
    assert state.count("I") == pytest.approx(18, rel=1e-8)  # S = 0.1, and S + 0.05 I = 1


def test_deaths_leave_only_the_most_infectious_ages():
    processes = [
        Infection("S", "I", {"I": Steps([0, 5], [1])}, contacts=20),
        Transition("I", None, Steps([5, 60], [1])),
    ]
    force = CompartmentModel(60, ["S", "I"], "I", processes).equilibria().endemic.force(1)
    assert force == pytest.approx(20 * (5 - 1 / force) / 6, rel=1e-8)  # all are infected by 5, and live a year more


def test_every_newborn_comes_to_be_infected():
    processes = [Inheritance("S", "I", "I"), Infection("S", "I", "I", contacts=0.5), Transition("I", None, 0.1)]
    state = CompartmentModel(math.inf, ["S", "I"], "I", processes, mortality=0.1).equilibria().endemic
    assert (state.prevalence, state.count()) == pytest.approx((1, 5), rel=1e-8)  # births / deaths


def test_immunity_that_is_always_inherited_leaves_r0_alone():
    processes = [Inheritance("S", "R", "R"), Infection("S", "I", "I", contacts=41), Transition("I", "R", 20)]
    model = CompartmentModel(math.inf, ["S", "I", "R"], "I", processes, mortality=0.5)
    assert model.reproduction_number() == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("max_age", [30, math.inf])
def test_a_strain_that_is_driven_out(max_age):
    winner = [Infection("S", "I", "I", contacts=4), Transition("I", "S", 2), Transition("R", "S", 1)]
    loser = [Infection("S", "J", "J", contacts=2.5), Infection("I", "J", "J", contacts=0.5), Transition("J", "R", 2)]
    both = CompartmentModel(max_age, ["S", "I", "J", "R"], ["I", "J"], winner + loser, mortality=0.1)
    alone = replace(both, processes=winner).equilibria().endemic
    assert both.equilibria().endemic.count("I") == pytest.approx(alone.count("I"), rel=1e-8)
    assert both.equilibria().endemic.count("J") == 0
    assert both.stability().verdict == "stable"


def test_a_state_from_a_campaign_date_has_the_campaign_again_in_a_run_that_starts_earlier():
    processes = [Infection("S", "I", "I", contacts=0), Campaign("S", "R", 5, (0, math.inf), 0.5)]
    model = CompartmentModel(math.inf, ["S", "I", "R"], "I", processes, mortality=0.1)
    state = model.simulate(5, {"I": 0}).at(5)
    # Half of the susceptibles, after five years in which the immune of the start have died at the rate 0.1.
    assert model.simulate(5, state).at(5).share("S") == pytest.approx((1 - 0.5 * math.exp(-0.5)) / 2, rel=1e-4)


def test_contacts_in_months_that_end_in_childhood_are_questioned():
    contacts = km.ContactMatrix(np.eye(2), edges=[0, 60, 120])
    model = CompartmentModel(
        900, ["S", "I"], "I", [Infection("S", "I", "I", contacts=contacts), Transition("I", "S", 1)]
    )
    with pytest.warns(UserWarning, match="taken to run on"):
        model.reproduction_number()
