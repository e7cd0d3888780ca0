"""Seeded checks that the two halves agree, and that no result depends on how a model is written down."""

import numpy as np
import pytest
from pytest import approx

import kermack as km
from kermack import kernels


def random_kernel(seed, unit=1.0):
    """Mass 1, and as good as over by 400 units."""
    rng = np.random.default_rng(seed)
    mean, spread, t = unit * rng.uniform(2, 8), rng.uniform(0.2, 0.55), unit * np.cumsum(rng.uniform(0.3, 4, 4))
    return [
        kernels.Gamma.from_mean_sd(mean, spread * mean),
        kernels.Weibull.from_mean_sd(mean, spread * mean),
        kernels.Trapezoid(*t),
        kernels.Uniform(t[0], t[2]),
        0.3 * kernels.Exponential(2 / mean) + 0.7 * kernels.Erlang(3, 3 / mean),
        kernels.Function(lambda x: np.where(x < t[3], 2 * x / t[3] ** 2, 0)),
    ][seed % 6]


@pytest.mark.parametrize("seed", range(18))
def test_collocation_agrees_with_the_kernel(seed):
    infectivity = np.random.default_rng(seed).uniform(0.6, 6) * random_kernel(seed)
    closed, aged = km.AgeOfInfection(infectivity), km.AgeStructuredModel(400, [km.Birth("I", "I", infectivity)])
    found = aged.next_generation()
    assert abs(found.value - closed.reproduction_number()) <= found.error + 1e-14
    assert aged.growth_rate() == approx(closed.growth_rate(), rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_the_halves_agree_on_groups_and_their_elasticities(seed):
    rng = np.random.default_rng(seed)
    contacts, sizes, shapes = (
        rng.uniform(0.1, 2, (3, 3)),
        rng.uniform(1, 9, 3),
        [random_kernel(seed + k) for k in range(3)],
    )
    closed = km.MultiGroup(shapes, contacts, sizes)
    births = [km.Birth(str(j), str(i), contacts[i, j] * sizes[i] / sizes[j] * shapes[j]) for i, j in np.ndindex(3, 3)]
    aged = km.AgeStructuredModel(400, births)
    assert aged.reproduction_number() == approx(closed.reproduction_number(), rel=1e-10)
    assert aged.growth_rate() == approx(closed.growth_rate(), rel=1e-8)
    assert list(aged.elasticities().values()) == approx(closed.elasticities().to_numpy().ravel(), rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_the_halves_agree_on_the_disease_free_state(seed):
    infectivity = 2.5 * random_kernel(seed)
    endemic = km.Behavioural(infectivity, kernels.Dirac(), 1, 0.02)
    aged = km.AgeStructuredModel(400, [km.Birth("I", "I", infectivity), km.Transition("I", None, 0.02)])
    assert aged.reproduction_number() == approx(endemic.reproduction_number(), rel=1e-10)
    assert aged.growth_rate() == approx(endemic.stability(at="disease-free").growth_rate, rel=1e-8)


def outbreak(seed, unit=1.0, scale=1.0, order=(0, 1, 2)):
    """Answers in the original units and order, from a model written in others."""
    rng, order = np.random.default_rng(seed), np.array(order)
    contacts, sizes, susceptibility = rng.uniform(0.2, 2, (3, 3)), rng.uniform(100, 900, 3), rng.uniform(0.5, 1, 3)
    model = km.MultiGroup(
        [random_kernel(seed + k, unit) for k in order],
        contacts[np.ix_(order, order)],
        scale * sizes[order],
        scale * np.array([2.0, 0, 1])[order],
        susceptibility=susceptibility[order],
        changes={12 * unit: 0.6},
    )
    back = np.argsort(order)
    runs = [model.simulate(60 * unit, 0.25 * unit, method) for method in ("gregory", "nsfd", "discrete-time")]
    exact = [model.reproduction_number(), model.growth_rate() * unit]
    exact += [x for run in runs for x in (*run.susceptible[-1, back] / scale, *run.incidence[40, back] * unit / scale)]
    return exact, [
        *model.final_size(rtol=1e-7).attack_rate[back],
        *model.simulate(60 * unit).susceptible[-1, back] / scale,
    ]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "change", [{"unit": 1 / 365}, {"unit": 86400.0}, {"scale": 1e-9}, {"scale": 1e9}, {"order": (2, 0, 1)}], ids=str
)
@pytest.mark.slow
def test_an_outbreak_does_not_depend_on_units_or_order(seed, change):
    for ours, theirs, tolerance in zip(outbreak(seed, **change), outbreak(seed), (1e-10, 2e-6), strict=True):
        assert ours == approx(theirs, rel=tolerance, abs=0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("unit", "scale"), [(1 / 365, 1e9), (86400.0, 1e-6)])
def test_stability_does_not_depend_on_units(seed, unit, scale):
    def answers(unit, scale):
        memory, response = kernels.Erlang(2, 1 / (20 * unit)), km.Reciprocal(4e3 * unit)
        # The paper's default initial terms are not homogeneous in time, so they are given here.
        first = {"initial_force": 1e-4 * kernels.Exponential(1 / unit), "initial_information": lambda t: 0}
        shape = random_kernel(seed, unit)
        model = km.Behavioural(shape, memory, scale, 1e-3 / unit, scale / 2, response, **first).scaled_to(3)
        waves = [model.stability(step).oscillations[0] * unit for step in (None, unit / 2)]
        return [*waves, model.simulate(100 * unit, unit / 2).force[-1] * unit]

    assert answers(unit, scale) == approx(answers(1, 1), rel=1e-8, abs=0)


def test_the_order_of_processes_does_not_matter():
    # The expected number is a reference value of tests/cases/test_hepatitis.py.
    model = km.cases.hepatitis_b(0.2, 0.5)
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(len(model.processes))
        shuffled = km.AgeStructuredModel(75, [model.processes[k] for k in order])
        assert shuffled.reproduction_number(["vertical"]) == approx(0.01656453528571, rel=1e-10)


def test_a_rate_that_changes_behind_the_model_is_noticed():
    state = {"until": 3.0}
    model = km.AgeStructuredModel(10, [km.Birth("I", "I", lambda a: a < state["until"])])
    assert model.reproduction_number() == approx(3)
    state["until"] = 3.5
    assert model.reproduction_number() == approx(3.5)
