import math
from types import SimpleNamespace

import pytest
from pytest import approx

import kermack as km


def with_r0(number):
    return lambda x: SimpleNamespace(reproduction_number=lambda: number(x))


@pytest.mark.parametrize("rtol", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize(
    ("number", "exact"),
    [
        (lambda x: x / 0.7, 0.7),
        (lambda x: (x / 0.7) ** 200, 0.7),
        (lambda x: 0.3 / (1 - x) if x < 1 else math.inf, 0.7),
        (lambda x: 1 + (x - 0.7) * (1e-3 if x < 0.7 else 1e3), 0.7),
        (lambda x: x * 1e9, 1e-9),
        (lambda x: 1 + x, 0),
        (lambda x: x / 2, 2),
    ],
)
def test_a_true_crossing_passes_without_a_word(number, exact, rtol):
    assert km.critical_value(with_r0(number), 0, 2, rtol=rtol) == approx(exact, rel=rtol, abs=0)


@pytest.mark.parametrize("rtol", [1e-2, 1e-10])
@pytest.mark.parametrize(
    "number",
    [lambda x: 0.5 if x < 0.7 else 2, lambda x: x + 0.2999 + 2e-4 * (x > 0.7), lambda x: 1 + 1 / (x - 0.7 or 1e-300)],
)
def test_a_jump_or_a_pole_is_no_crossing(number, rtol):
    with pytest.warns(km.ModelWarning, match="jumps there"):
        assert km.critical_value(with_r0(number), 0, 2, rtol=rtol) == approx(0.7, rel=rtol)


def test_a_stretch_on_the_threshold_warns():
    with pytest.warns(km.ModelWarning, match="known only to lie between"):
        km.critical_value(with_r0(lambda x: min(2 * x, 1) + max(x - 1.5, 0)), 0, 2)


def test_a_measure_that_never_leaves_the_threshold_is_refused():
    with pytest.raises(km.ConvergenceError, match="does not cross"):
        km.critical_value(with_r0(lambda x: 1), 0, 2)


def test_a_limit_that_touches_the_threshold_hides_no_crossing():
    assert km.critical_value(with_r0(lambda x: 1 + x * (x - 0.7)), 0, 2) == approx(0.7)
    r0 = km.critical_value(lambda r0: km.cases.sars(r0=r0), 1, 3.3)
    assert [km.cases.sars(r0=r0 * x).stability().verdict for x in (0.999, 1.001)] == ["stable", "unstable"]


def test_a_coarse_step_is_warned_of_once():
    def model_at(r0):
        return km.Behavioural(
            km.kernels.Exponential(1), km.kernels.Erlang(4, 0.2), 1, 0.01, None, km.Reciprocal(1e4)
        ).scaled_to(r0)

    with pytest.warns(km.ModelWarning, match="too coarse") as caught:
        km.critical_value(model_at, 1.4, 20, step=0.5)
    assert len(caught) == 1
