"""Scenarios of type "compartments" build the models that Python does."""

import math

import compartment_models as models
import numpy as np
import pytest
from pytest import approx

import kermack as km

SIR = """version = 1
[parameters]
coverage = 0.5
beta = 40
[model]
type = "compartments"
max_age = inf
compartments = ["S", "I", "R"]
infected = ["I"]
mortality = 0.1
{model}
processes = [
    {{ type = "infection", source = "S", target = "I", by = "I", {infection} }},
    {{ type = "transition", source = "I", target = "R", rate = 9.9 }},
    {{ type = "dose", name = "dose", source = "S", target = "R", age = 0, coverage = "coverage"{dose} }},
    {more}
]
[run]
{run}
"""
# Here R0 is beta (1 - coverage) / 10, and the endemic susceptible share is 10 / beta.


@pytest.fixture
def sir(tmp_path):
    def load(model="", infection='contacts = "beta"', dose="", more="", run="", **settings):
        path = tmp_path / "sir.toml"
        path.write_text(SIR.format(model=model, infection=infection, dose=dose and f", {dose}", more=more, run=run))
        return km.load_scenario(path, **settings)

    return load


def test_the_hepatitis_example_starts_from_the_reference_state():
    # Reference values from ODEs in age, computed independently of this library.
    start = km.load_scenario("hepatitis-b-population").run["start"]
    assert start.share("carrier") == approx(0.225071303375, rel=1e-8)
    assert start.share("carrier", (0, 5)) == approx(0.348982370777, rel=1e-8)


def test_the_measles_example_is_the_reference_model():
    # Reference values for no vaccine, and for 80% protected at age 1.
    scenario = km.load_scenario("measles-two-doses", r0=11.2266963809, efficacy=1, second_dose=0)
    assert scenario.model.reproduction_number() == approx(2.28697719422, rel=1e-9)
    assert scenario.model.equilibria().endemic.share("infectious") == approx(3.65675391870e-5, rel=1e-8)


def test_r0_is_that_of_the_model_unless_r0_when_says_otherwise(sir):
    assert sir("r0 = 3").model.reproduction_number() == approx(3)
    assert sir("r0 = 3\nr0_when = { set = { coverage = 0 } }").model.reproduction_number() == approx(1.5)
    phased = sir("r0 = 3\nr0_when = { time = 0 }", dose='over_time = "min(time, 1)"')
    assert phased.changing == ("dose",)
    assert phased.model_at(frozen=0.5).reproduction_number() == approx(3 * 0.75)


def test_a_start_with_other_parameters_keeps_the_transmission_of_the_run(sir):
    # R0 = 3 at half coverage needs beta = 60.
    assert sir("r0 = 3", run="start = { set = { coverage = 0 } }").run["start"].share("S") == approx(1 / 6)
    assert sir("r0 = 3", run="start = { set = { beta = 20 } }").run["start"].share("S") == approx(1 / 3)
    assert sir("r0 = 3", run="start = { set = { r0 = 4 } }").run["start"].share("S") == approx(1 / 8)


@pytest.mark.parametrize(("run", "beta"), [("start = { time = 2 }", 120), ("t_start = 1\nstart = {}", 80)])
def test_a_start_has_the_rates_of_its_time(sir, run, beta):
    scenario = sir(infection='contacts = "beta", over_time = "1 + time"', run=run)
    assert scenario.run["start"].share("S") == approx(10 / beta)


def test_a_start_is_computed_only_when_it_is_read(sir):
    scenario = sir(run="start = { set = { coverage = 0.9 } }")
    with pytest.raises(km.ModelError, match=r"run.start: there is no endemic state .* R0 is 0.4 "):
        scenario.run["start"]
    assert sir(run='start = { I = "coverage / 100" }').run == {"start": {"I": 0.005}}


@pytest.mark.parametrize(
    ("form", "values"),
    [
        ("0.5", [0.5, 0.5, 0.5]),
        ('"1 / time"', [1, 0.5, 0.1]),
        ("{ edges = [2, 5], values = [1], factor = 0.5 }", [0, 0.5, 0]),
        ("{ times = [1, 3], values = [0.2, 0.6] }", [0.2, 0.4, 0.6]),
        ("{ times = [1, 3], values = [0.2, 0.6], steps = true }", [0.2, 0.2, 0.6]),
        ('{ file = "two.csv", factor = 0.01 }', [0.2, 0.4, 0.6]),
        ('{ file = "three.csv", time = "year", column = "second" }', [0.2, 0.4, 0.6]),
    ],
)
def test_each_form_of_a_time_factor(sir, tmp_path, form, values):
    (tmp_path / "two.csv").write_text("year,covered\n1,20\n3,60\n")
    (tmp_path / "three.csv").write_text("first,year,second\n1,1,0.2\n1,3,0.6\n")
    model = sir(dose=f"over_time = {form}").model
    assert [model.frozen(t).processes[2].over_time for t in (1, 2, 10)] == approx(values)


def test_a_table_of_times_says_nothing_before_it_begins(sir):
    model = sir("births = { times = [1990, 2000], values = [5, 7] }").model
    assert model.frozen(1995).births == 6
    with pytest.raises(km.ModelError, match="begins at 1990"):
        model.frozen(0)


def test_contacts_life_table_and_fertility_come_from_files(sir, tmp_path):
    (tmp_path / "c.csv").write_text("participant,0-19,20+\n0-19,30,10\n20+,4,20\n")
    (tmp_path / "f.csv").write_text("age,births\n15-29,0.1\n30-44,0.05\n")
    (tmp_path / "m.csv").write_text("age,mx\n0-49,0.01\n50+,0.1\n")
    inherited = '{ type = "inheritance", source = "S", target = "I", by = { I = 0.3 }, fertility = { file = "f.csv" } }'
    loaded = sir(infection='contacts = { file = "c.csv", factor = 2 }', more=inherited).model_at(
        mortality={"file": "m.csv"}
    )
    processes = [
        km.Infection("S", "I", "I", contacts=km.ContactMatrix([[60, 20], [8, 40]], edges=[0, 20])),
        km.Transition("I", "R", 9.9),
        km.Dose("S", "R", 0, 0.5),
        km.Inheritance("S", "I", {"I": 0.3}, km.Steps([15, 30, 45], [0.1, 0.05])),
    ]
    deaths = km.Steps([0, 50, math.inf], [0.01, 0.1])
    by_hand = km.CompartmentModel(math.inf, ["S", "I", "R"], ["I"], processes, mortality=deaths)
    assert loaded.reproduction_number() == approx(by_hand.reproduction_number(), rel=1e-10)


def test_contacts_are_balanced_for_the_population_that_they_bring(sir):
    table = "{ edges = [0, 20], values = [[1, 4], [2, 1]], reciprocal = true, population = [100, 100] }"
    np.testing.assert_allclose(
        sir(infection=f"contacts = {table}").model.processes[0].contacts.values, [[1, 3], [3, 1]]
    )


def test_a_campaign(sir):
    more = '{ type = "campaign", source = "S", target = "R", date = [3, 1], ages = [5, inf], coverage = "coverage" }'
    campaign = sir(more=more).model.processes[-1]
    assert (campaign.date, campaign.ages, campaign.coverage) == ((1, 3), (5, math.inf), 0.5)


def test_shares_by_age_are_measures():
    # Reference values, as above; with 90% protected at birth there is no endemic state.
    names = ["share[carrier]", "share[carrier, 0:5]", "prevalence[15:]", "prevalence"]
    found = km.sweep(km.load_scenario("hepatitis-b-population").model_at, {"birth_dose": [0, 0.9]}, names, jobs=1)
    without, protected = found.to_frame()[names].to_numpy()
    assert without[:2] == approx([0.225071303375, 0.348982370777], rel=1e-8)
    assert 0 < without[2] < without[3]
    assert not protected.any()


def test_the_default_threshold_is_r0():
    assert km.critical_value(models.leaky_vaccine, 10, 50) == approx(30 / 0.945094509451)  # the reference R0 at 30


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"dose": 'over_time = "t / 10"'}, r"processes\[3\].over_time: t is an age"),
        ({"infection": 'contacts = 1, susceptibility = "time"'}, "time is known only in over_time and births"),
        ({"dose": "over_time = { times = [2, 1], values = [1, 1] }"}, "must increase"),
        ({"dose": "over_time = { times = [1, 2] }"}, "one value for each time"),
        ({"dose": "over_time = { edges = [0, 1], values = [3] }"}, "coverage of dose is 1.5"),
        ({"infection": "rate = 1, contacts = 1"}, "has both"),
        ({"infection": 'rate = { file = "c.csv" }'}, "give it as contacts"),
        ({"infection": "contacts = [[1]]"}, "edges"),
        ({"infection": "contacts = { edges = [0], values = [[1]], reciprocal = true }"}, "need a population"),
        ({"more": '{ type = "dose", source = "S", target = "V", age = 1, coverage = 1 }'}, "Known: S, I, R"),
        ({"more": '{ type = "campaign", source = "S", target = "R" }'}, "date and ages and coverage must be given"),
        ({"model": "r0 = 2", "dose": 'over_time = "time"'}, "r0_when = { time = 0 }"),
        ({"model": "r0_when = { time = 0 }"}, "r0 must be given"),
        ({"model": "frozen = 0"}, "unknown key 'frozen'"),
        ({"run": "start = { set = { covrage = 0 } }"}, "Did you mean 'coverage'"),
        ({"run": "start = { I = 0.1, time = 0 }"}, "either shares"),
        ({"run": "start = { E = 0.1 }"}, "unknown key 'E'"),
    ],
)
def test_a_mistake_names_its_cause(sir, parts, message):
    with pytest.raises(km.ModelError, match=message):
        sir(**parts)
