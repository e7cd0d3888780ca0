"""Scenario keys for calendar time, endemic models and the control of closed epidemics."""

import math

import numpy as np
import pytest
from pytest import approx

import kermack as km

UNIT = '{ type = "exponential", rate = 1 }'
SINGLE = f'type = "age-of-infection"\ninfectivity = {UNIT}\ninfected = 0.01\nr0 = 3\n'
GROUPS = f"""type = "multi-group"\ngroups = ["young", "old"]\ninfectivity = {UNIT}\npopulation = [1, 1]
infected = 0.01\ncontacts = [[2, 1], [1, 2]]\n"""
SEIR = """type = "compartments"\nmax_age = inf\ncompartments = ["S", "E", "I"]\ninfected = ["E", "I"]
mortality = 1\nperiod = 1\nprocesses = [
  { type = "infection", source = "S", target = "E", by = "I", contacts = 10, over_time = "1 + 0.8*cos(2*pi*time)" },
  { type = "transition", source = "E", target = "I", rate = 6 },
  { type = "transition", source = "I", target = "S", rate = 7 }]\n"""


@pytest.fixture
def load(tmp_path):
    def load(keys, table="", **settings):
        (tmp_path / "t.csv").write_text(table)
        (tmp_path / "s.toml").write_text(f"version = 1\n[model]\n{keys}")
        return km.load_scenario(tmp_path / "s.toml", **settings).model

    return load


def test_chikungunya_has_the_number_of_its_monodromy_matrix():
    # Reference values, from monodromy matrices and from Fourier modes.
    model = km.load_scenario("chikungunya").model
    assert model.reproduction_number(["human"]) == approx(3.44837058715, rel=1e-8)
    assert model.growth_rate() == approx(12.0191767013, rel=1e-8)


def test_school_terms_are_steps_of_time(load):
    # A reference value, from the monodromy matrix.
    terms = "{ edges = [0, 0.25, 0.3, 0.55, 0.7, 1], values = [1.2, 0.6, 1.2, 0.5, 1.2] }"
    model = load(f"""type = "age-structured"\nmax_age = inf\nperiod = 1\nprocesses = [
        {{ type = "transition", source = "E", target = "I", rate = 12 }},
        {{ type = "transition", source = "I", rate = 20 }},
        {{ type = "birth", source = "I", target = "E", rate = 30, over_time = {terms} }}]""")
    assert model.reproduction_number() == approx(1.57875758185, rel=1e-6)


def test_r0_rescales_a_periodic_compartment_model_with_its_seasons(load):
    assert load(SEIR + "r0 = 2").reproduction_number() == approx(2, rel=1e-8)
    # At time 0: contacts of 18, times the chance 6 / 7 of becoming infectious, for a time of 1 / 8.
    assert load(SEIR, frozen=0).reproduction_number() == approx(18 * 6 / 7 / 8)


def test_the_waning_example_has_the_waves_of_its_ode():
    # A reference value, from the Jacobian of the equivalent ODE.
    roots = km.load_scenario("waning-immunity").model.stability()
    assert roots.oscillations[0] == approx(0.342212207 + 7.67696229j, rel=1e-6)


def test_a_fixed_immune_period_loses_stability_at_the_reference_value(load):
    # A reference value, from the characteristic equation in closed form.
    model = load("""type = "endemic"\npopulation = 1\nimmunity = { type = "dirac", at = 1 }\nr0 = 5.23478465036
        infectivity = { formula = "t^2 * exp(-10 * t)", support = 1 }""")
    assert model.stability().oscillations[0] == approx(4.88958828630j, abs=1e-6)


def test_overlapping_interventions_are_the_changes_that_they_multiply_to(load):
    both = "interventions = [{ start = 1, end = 3, factor = 0.5 }, { start = 2, factor = 0.8 }]"
    changes = 'changes = { file = "t.csv" }'
    expected = km.AgeOfInfection(km.kernels.Exponential(1), 3, infected=0.01, changes={1: 0.5, 2: 0.4, 3: 0.8})
    for model in (load(SINGLE + both), load(SINGLE + changes, "day,factor\n1,0.5\n2,0.4\n3,0.8")):
        assert model.simulate(5, 0.25).susceptible == approx(expected.simulate(5, 0.25).susceptible)


@pytest.mark.parametrize(
    "keys",
    [
        "changes = [{ date = 0, factor = [0.5, 1] }]",
        "changes = [{ date = 0, factor = { old = 1, young = 0.5 } }]",
        'changes = { file = "t.csv" }',
        "interventions = [{ start = 0, factor = { young = 0.5 } }]",
    ],
)
def test_a_factor_by_group_scales_that_groups_contacts(load, keys):
    expected = km.MultiGroup(km.kernels.Exponential(1), [[1, 0.5], [1, 2]], [1, 1], 0.01).final_size()
    assert load(GROUPS + keys, "old,day,young\n1,0,0.5").final_size().susceptible == approx(expected.susceptible)


@pytest.mark.parametrize(
    ("keys", "doses"),
    [
        ("0.1", [0.4, 0.4]),
        ('"0.1 * time"', [0.8, 0.8]),
        ("{ edges = [1, inf], values = [0.1] }", [0.3, 0.3]),
        ('[0.1, "0.1 * time"]', [0.4, 0.8]),
        ("{ old = { edges = [1, 2], values = [0.1] } }", [0, 0.1]),
    ],
)
def test_without_contacts_vaccination_leaves_the_exponential_of_its_integral(load, keys, doses):
    run = load(GROUPS + f"over_time = 0\nvaccination = {keys}").simulate(4)
    assert run.susceptible[-1] == approx([0.99 * math.exp(-dose) for dose in doses], rel=1e-6)


def test_over_time_multiplies_the_effective_number(load):
    run = load(SINGLE + 'over_time = "exp(-time / 4)"').simulate(4)
    assert run.effective_reproduction_number == approx(3 * run.susceptible * np.exp(-run.t / 4))


@pytest.mark.parametrize(
    ("keys", "table", "message"),
    [
        (SINGLE + 'over_time = "1 + t"', "", "model.over_time: t is an age"),
        (SINGLE + "interventions = [{ start = 1 }]", "", r"interventions\[1\].*factor"),
        (SINGLE + 'changes = { file = "t.csv" }', "day,f\n1,0.5\n1,0.4", "same date"),
        (GROUPS + 'changes = { file = "t.csv" }', "day,young,olds\n1,0.5,1", "each group's name"),
        (SINGLE + "initial_infectivity = { stages = [] }", "", "stages needs 1 to"),
        (SEIR.replace("2*pi", "6"), "", "period"),
    ],
)
def test_mistakes_are_named(load, keys, table, message):
    with pytest.raises(km.ModelError, match=message):
        load(keys, table)
