import math

import numpy as np
import pytest
from pytest import approx

import kermack as km
from kermack.kernels import Dirac, Erlang, Exponential, Function, PhaseType
from kermack.kernels.poles import Stages

MIXED = 0.7 * Dirac(1) + 0.3 * Exponential(1)


def test_a_mixture_with_a_fixed_delay_has_its_closed_forms():
    t, w = np.array([0, 0.5, 1, 3]), np.array([0, 2, -0.5 + 7j])
    assert (MIXED.integral, MIXED.mean, MIXED.breakpoints) == (approx(1), approx(1), (1,))
    assert MIXED.survival(t) == approx(0.7 * (t < 1) + 0.3 * np.exp(-t))
    assert MIXED.cumulative(t) == approx(1 - MIXED.survival(t))
    assert MIXED.laplace(w) == approx(0.7 * np.exp(-w) + 0.3 / (1 + w))
    assert repr(MIXED) == "0.7 * Dirac(1) + 0.3 * Exponential(rate=1)"


def test_a_node_that_rounds_short_of_the_delay_has_reached_it():
    assert 3 * 0.3 < 0.9
    assert Dirac(0.9).cumulative(3 * 0.3) == 1


def test_the_survival_of_a_fixed_period_serves_as_infectivity():
    assert km.AgeOfInfection(Dirac(4).survival, population=1, infected=0.01).reproduction_number() == approx(4)


@pytest.mark.parametrize("at", [-1, math.nan, math.inf, "1"])
def test_a_delay_is_a_finite_age(at):
    with pytest.raises(km.ModelError, match="at must"):
        Dirac(at)


@pytest.mark.parametrize(
    "use",
    [
        lambda kernel: kernel(0.5),
        Function,
        lambda kernel: km.AgeOfInfection(kernel, population=1, infected=0.01),
        lambda kernel: km.Behavioural(kernel, Dirac(), 1, 0.1),
        lambda kernel: km.Behavioural(Exponential(1), kernel, 1, 0.1),
        lambda kernel: km.solve_volterra(lambda t: 1.0, kernel, 2, 0.1),
        lambda kernel: km.CompartmentModel(
            5, ["S", "I"], ["I"], [km.Infection("S", "I", by="I", rate=3), km.Transition("I", "S", kernel)]
        ).reproduction_number(),
    ],
)
def test_a_fixed_delay_is_refused_wherever_its_mass_would_be_lost(use):
    with pytest.raises(km.ModelError, match=r"fixed delay Dirac\(1\)"):
        use(MIXED)


def test_stages_in_parallel_share_a_pole_and_stages_in_series_raise_its_order():
    sigma = [[-2, 0, 0, 1], [0, -2, 0, 1], [2, 0, -2, 0], [0, 0, 0, -3]]
    kernel = PhaseType([0, 1, 1, 0], sigma, [0, 0, 0, 1])
    stages, heights = Stages.of(kernel), np.geomspace(0.01, 100, 9)
    assert stages.poles == {2: 2, 3: 1}
    assert Stages.of(Erlang(3, 2)).poles == {2: 3}
    assert Stages.of(PhaseType([1, 1], [[-2, 1], [1, -2]], [1, 0])) is None
    for x in (-5, -2, 0, 1):
        assert np.all(np.abs(kernel._laplace(x + 1j * heights)) <= stages.bound(x, heights) * (1 + 1e-12))
