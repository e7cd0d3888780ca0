"""Fits of whole models."""

import math

import fitted_cases as cases
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kermack as km

# Independent fits with ODE solvers: estimates, the interval of the first, and the log-likelihood.
REFERENCE = {
    cases.niamey: (
        {"r0": 1.67729, "population": 15153.8, "infected": 8.38101, "size": 3.57169},
        (1.57392, 1.77912),
        -181.16748,
    ),
    cases.school: ({"r0": 3.93674, "recovery": 0.480789, "infected": 0.365672}, (3.67711, 4.23088), -67.55536),
    cases.varicella: ({"q": 0.172983}, (0.162962, 0.183705), -686.53232),
}


@pytest.mark.filterwarnings("ignore:.*intervals are too narrow")
@pytest.mark.parametrize("case", REFERENCE)
def test_real_files(data, case):
    estimates, limits, log_likelihood = REFERENCE[case]
    found, first = km.fit(**case(data)), next(iter(estimates))
    assert found.estimates == pytest.approx(estimates, rel=1e-4)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    assert found.interval(first) == pytest.approx(limits, rel=1e-4)
    r0 = 8.67023 if case is cases.varicella else estimates["r0"]
    assert found.value("R0") == pytest.approx(r0, rel=1e-4)
    assert found.interval("R0") == pytest.approx(np.multiply(limits, r0 / estimates[first]), rel=1e-4)
    assert len(found.notes) == (case is cases.school)


def sir(r0, infected=20.0, population=1e6):
    return km.AgeOfInfection(km.kernels.Exponential(1), r0 / population, population, infected)


@pytest.fixture(scope="module")
def counts():
    """A quarter of the cases of sir(2), from its ODEs."""

    def slopes(t, x):
        return [-2e-6 * x[0] * x[1], 2e-6 * x[0] * x[1] - x[1]]

    run = solve_ivp(slopes, (0, 18), [1e6 - 20, 20], t_eval=np.arange(19), rtol=1e-10)
    return km.Counts(np.round(-np.diff(run.y[0]) / 4), dates=np.datetime64("2020-01-06") + 7 * np.arange(18))


@pytest.mark.slow
def test_a_reporting_share_and_draws_for_a_sweep(counts):
    bounds, fixed = {"r0": (0.5, 20), "infected": (0.01, 1e4)}, {"population": 1e6}
    found = km.fit(sir, counts, bounds, reporting=(0.01, 1), fixed=fixed)
    assert found.estimates == pytest.approx({"r0": 2, "infected": 20, "reporting": 0.25}, rel=1e-3)
    assert km.fit(sir, counts, bounds | {"reporting": (0.01, 1)}, fixed=fixed).estimates == found.estimates
    draws = found.draws(100)
    assert list(draws) == ["r0", "infected", "population"]
    assert "reporting" in found.draws(1, every=True)
    swept = km.sweep(sir, draws, "attack_rate", jobs=1).to_frame()["attack_rate"]
    low, high = found.summary("attack_rate").loc["attack_rate", ["low", "high"]]
    assert swept.std() == pytest.approx((high - low) / 2 / 1.96, rel=0.2)
    table = found.to_frame()
    assert list(table) == ["time", "date", "observed", "expected", "low", "high"]
    assert table["expected"].to_numpy() == pytest.approx(counts.values, abs=1)


@pytest.mark.slow
def test_population_and_reporting_cannot_be_told_apart(counts):
    bounds = {"r0": (1, 5), "infected": (0.1, 1e4), "population": (1e5, 1e8), "reporting": (0.01, 1)}
    with pytest.warns(km.ModelWarning, match="cannot tell infected, population and reporting apart"):
        found = km.fit(sir, counts, bounds)
    assert found.estimates["population"] * found.estimates["reporting"] == pytest.approx(2.5e5, rel=1e-3)
    known = km.fit(sir, counts, {"r0": (1, 5), "infected": (0.1, 1e4), "population": (1e5, 1e8)}, reporting=0.25)
    assert found.interval("r0") == pytest.approx(known.interval("r0"), rel=1e-5)


def test_serology_with_an_imperfect_test():
    """The force of an SIR model without ages is mortality x (R0 - 1)."""

    def model_at(r0):
        processes = [km.Infection("S", "I", by="I", contacts=50 * r0), km.Transition("I", "R", 49.98)]
        return km.CompartmentModel(math.inf, ["S", "I", "R"], ["I"], processes, births=0.02, mortality=0.02)

    ages = np.array([2.0, 5, 10, 30])
    sera = km.Serology(ages, np.round(1e6 * (0.9 - 0.85 * np.exp(-0.1 * ages))), 1e6)
    found = km.fit(model_at, sera, {"r0": (0.1, 30)}, observe=["I", "R"], sensitivity=0.9, specificity=0.95)
    assert found.estimates["r0"] == pytest.approx(6, rel=1e-5)
    assert found.curve([20]) == pytest.approx(0.9 - 0.85 * math.exp(-2), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": {"r_0": (1, 5)}}, "Did you mean 'r0'"),
        ({"bounds": {"infected": (1, 5)}}, "model_at needs r0"),
        ({"bounds": {"r0": (5, 1)}}, "must rise"),
        ({"bounds": {"r0": (1, math.inf)}}, "finite"),
        ({"bounds": {"r0": 2}}, "must be a pair"),
        ({"bounds": {}, "fixed": {"r0": 2}}, "at least one parameter"),
        ({"fixed": {"r0": 2}}, "also fixed"),
        ({"start": {"r0": 9}}, "start of r0 must be at most 5"),
        ({"noise": "negative binomial"}, "Did you mean 'negative-binomial'"),
        ({"reporting": (0.1, 2)}, "is a share"),
        ({"bounds": {"r0": (1, 5), "reporting": (0.1, 1)}, "reporting": 0.5}, "given twice"),
        ({"observe": "deaths"}, "^(?!the model fails).*deaths"),
        ({"data": [1, 2, 3]}, "km.Counts"),
        ({"model_at": lambda r0: r0}, "needs a model"),
    ],
)
def test_bad_requests(counts, change, message):
    with pytest.raises(km.ModelError, match=message):
        km.fit(**{"model_at": sir, "data": counts, "bounds": {"r0": (1, 5)}} | change)
