"""Seasons with a gap that no case, or hardly any, outlasts."""

import math

import numpy as np
import pytest

import kermack as km

SEASON = km.Steps([0, 0.2], [1])


def infectious(first, last, rate=20, route="horizontal", over_time=SEASON):
    return km.Birth("I", "I", km.Steps([first, last], [rate]), route, over_time=over_time)


def model_of(*processes, max_age=2):
    return km.AgeStructuredModel(max_age, processes, period=1)


def generation_matrix(infectivity, in_season, n):
    """The midpoint rule on n times of the period, for ages up to 2. It takes the mean of both sides of a jump."""
    ages = np.arange(2 * n) / n
    by_lag = ((infectivity(ages + 1e-9) + infectivity(ages - 1e-9)) / (2 * n)).reshape(2, n).sum(axis=0)
    return in_season((np.arange(n) + 0.5) / n)[:, None] * by_lag[np.subtract.outer(np.arange(n), np.arange(n))]


def radius(matrix):
    used = matrix.any(axis=1)
    return np.abs(np.linalg.eigvals(matrix[np.ix_(used, used)])).max()


@pytest.mark.parametrize(
    "ages",
    [(0.4, 0.5), (0, 0.5), (0, 0.8), (0.9, 1), (1, 1.1), (0.4, 0.8 + math.pi / 100)],
    ids=["never in season", "within one season", "up to the next", "ever earlier", "ever later", "off any grid"],
)
def test_a_number_is_zero_if_every_chain_of_infections_ends(ages):
    model = model_of(infectious(*ages))
    assert (model.reproduction_number(), model.control_effort(), model.growth_rate()) == (0, 0, -math.inf)


def test_functions_and_transmissions_can_end_every_chain_too():
    summer = km.Transmission("I", "E", 0.1, over_time=lambda t: np.maximum(np.sin(2 * np.pi * t / 365), 0))
    assert km.AgeStructuredModel(21, [km.Transition("E", "I", 0.3), summer], period=365).reproduction_number() == 0
    brief = km.Birth("I", "I", km.kernels.Uniform(0.4, 0.5), over_time=SEASON)
    assert model_of(brief, max_age=math.inf).reproduction_number() == 0


def test_a_few_cases_that_outlast_the_gap_keep_the_number_above_zero():
    birth = infectious(0, 0.85)
    coarse, fine = (radius(generation_matrix(birth.rate, SEASON, n)) for n in (400, 800))
    assert model_of(birth).reproduction_number() == pytest.approx((4 * fine - coarse) / 3, rel=1e-5)


def test_a_route_that_dies_out_alone_does_not_hide_another():
    other = km.Birth("J", "J", 0.25)
    model = model_of(infectious(0, 0.3), other)
    assert model.reproduction_number() == pytest.approx(0.5, rel=1e-10)
    assert model.reproduction_number(["horizontal"]) == 0


@pytest.mark.parametrize("rate", [km.Steps([0, 0.3], [4]), km.kernels.Gamma(4, scale=0.02)], ids=["no", "barely"])
def test_the_type_number_of_the_route_that_bridges_the_gap(rate):
    winter = infectious(0.5, 1, rate=1, route="vertical", over_time=None)
    found = model_of(km.Birth("I", "I", rate, "horizontal", over_time=SEASON), winter).reproduction_number(["vertical"])

    def expected(n):
        others = generation_matrix(rate, SEASON, n)
        return radius(generation_matrix(winter.rate, np.ones_like, n) @ np.linalg.inv(np.eye(n) - others))

    assert found == pytest.approx((4 * expected(400) - expected(200)) / 3, rel=2e-5)


@pytest.mark.parametrize(
    "rate", [km.Steps([0.9, 1.01], [20]), km.kernels.Gamma(3, scale=5e-4)], ids=["barely", "a tail that underflows"]
)
def test_a_number_that_rests_on_too_few_cases_is_refused_with_the_cause(rate):
    with pytest.raises(km.ConvergenceError, match="Birth I -> I is 0 for 80% of the period") as refusal:
        model_of(km.Birth("I", "I", rate, over_time=SEASON)).reproduction_number()
    assert "looser" not in str(refusal.value)
