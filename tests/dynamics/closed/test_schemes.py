"""What holds at every step size, and how fast the error falls with it."""

import pickle

import numpy as np
import pandas as pd
import problems
import pytest
from pytest import approx
from scipy.optimize import brentq

import kermack as km
from kermack import kernels
from kermack.quadrature.gregory import corrections

METHODS = [("nsfd", 4), ("discrete-time", 4), *(("gregory", order) for order in range(2, 9))]


def random_kernel(rng):
    scale = rng.uniform(0.5, 4)
    return [
        kernels.Exponential(1 / scale),
        kernels.Gamma(rng.uniform(1, 5), scale / 2),
        kernels.Uniform(scale, 2.3 * scale),
        kernels.Trapezoid(*np.sort(rng.uniform(0, 8, 4))),
        kernels.Weibull(rng.uniform(1, 3), scale),
    ][rng.integers(5)]


def random_model(rng, r0):
    d = rng.integers(1, 5)
    sizes = 10 ** rng.uniform(1, 6, d)
    infected, kind = sizes * 10 ** rng.uniform(-9, -1, d), rng.integers(3)
    options = (
        {"changes": dict(zip(rng.uniform(0, 30, 2), rng.uniform(0, 1.5, 2), strict=True))} if rng.random() < 0.3 else {}
    )
    shapes = [random_kernel(rng) for _ in range(d)]
    if kind == 0:
        model = km.AgeOfInfection(shapes[0], 1, sizes[0], infected[0], 0.1 * sizes[0], **options)
    elif kind == 1:
        model = km.MultiGroup(shapes, rng.random((d, d)), sizes, infected, **options)
    else:
        model = km.VirusShedding(shapes, random_kernel(rng), rng.random(d), rng.random(d), sizes, infected, **options)
    return model.scaled_to(r0)


@pytest.mark.parametrize("seed", range(135))
@pytest.mark.filterwarnings("ignore:step=.* is too coarse")
def test_positive_bounded_and_ends_at_its_own_final_size(seed):
    rng = np.random.default_rng(seed)
    (method, order), step = METHODS[seed % len(METHODS)], 10 ** rng.uniform(-1, 1.5)
    model = random_model(rng, 10 ** rng.uniform(-0.5, 3))
    run = model.simulate(20_000 * step, step, method, order)
    assert np.all((run.susceptible > 0) & (run.susceptible <= run.susceptible[0]))
    assert all(np.all(values >= 0) for values in run.series.values())
    if method != "gregory":
        assert np.all(np.diff(run.susceptible, axis=0) <= 0)
        assert step * run.incidence[:-1].sum(axis=0) == approx(run.series["cases"][-1], rel=1e-10, abs=0)
    final = model.final_size(step, method, order)
    assert np.log(run.susceptible[-1]) == approx(np.log(final.susceptible), rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("problem", [problems.thesis_2_23, problems.thesis_5_24, problems.thesis_6_27])
@pytest.mark.parametrize(
    ("method", "order"), [("nsfd", 1), ("discrete-time", 1), *(("gregory", p) for p in range(2, 7))]
)
def test_every_method_has_its_order(problem, method, order):
    model = problem()
    exact = model.simulate(2, 1 / 2560, order=8)
    for name in ("susceptible", "infectivity", "incidence"):
        errors = []
        for n in (32, 64, 128):
            run = model.simulate(2, 1 / n, method, max(order, 2))
            errors.append(np.abs(run.series[name] - exact.series[name][:: 2560 // n]).max())
        fitted = -np.polyfit(np.log([32, 64, 128]), np.log(errors), 1)[0]
        assert order - 0.4 < fitted < order + 1.1, name


def test_the_comparison_scheme_has_order_two():
    """5.8236827 is the reference S(1) of test_reference.py, and half the step gives a quarter of the error."""
    errors = [problems.thesis_2_23().simulate(1, h, "trapezoidal").susceptible[-1] - 5.8236827 for h in (0.1, 0.05)]
    assert errors[0] / errors[1] == approx(4, rel=0.02)


@pytest.mark.parametrize("kernel", [lambda t: 2 * t * np.exp(-t), kernels.Trapezoid(0.1, 0.4, 0.5, 1) * 2])
def test_nsfd_equals_the_direct_sum_far_into_the_tail(kernel):
    n, h = 20_000, 0.06 if callable(kernel) and not isinstance(kernel, kernels.Kernel) else 0.015
    a, s, phi, cases = kernel(h * np.arange(n + 1)), 9e4, np.empty(n + 1), np.empty(n)
    phi[0] = 1e4 * a[0]
    for k in range(n):
        s /= 1 + h * 1e-5 * phi[k]
        cases[k] = h * 1e-5 * s * phi[k]
        phi[k + 1] = 1e4 * a[k + 1] + a[k + 1 : 0 : -1] @ cases[: k + 1]
    assert 0 < phi[-1] < 1e-200
    assert problems.thesis_3_19(kernel).simulate(n * h, h, "nsfd").infectivity == approx(phi, rel=1e-9, abs=0)


@pytest.mark.parametrize(("order", "step"), [(2, 0.1), (3, 0.3), (4, 3.0), (6, 0.2), (1, 0.5)])
@pytest.mark.filterwarnings("ignore:step=.* is too coarse")
def test_gregory_solves_the_published_equation(order, step):
    model = km.AgeOfInfection(kernels.Exponential(0.5), 3e-3, 1000, 5)
    s = model.simulate(40 * step, step, *(("gregory", order) if order > 1 else ("discrete-time",))).susceptible
    for n in range(max(order - 1, 1), 41):
        weights = np.ones(n + 1)
        if order > 1:
            weights[: order - 1] += corrections(order)
            weights[::-1][: order - 1] += corrections(order)
        else:
            weights[-1] = 0
        pressure = step * 3e-3 * weights @ (model.infectivity(step * np.arange(n, -1, -1)) * (1000 - s[: n + 1]))
        assert np.log(995 / s[n]) == approx(pressure, rel=1e-11)


def test_gregory_keeps_its_digits_in_the_tail_and_for_a_tiny_seed():
    """Closed forms of linearised SIR, which grows at the rate beta S - 1."""
    run = km.AgeOfInfection(kernels.Exponential(1), 2e-9, 1e9, 1).simulate(900, 0.01, order=6)
    assert run.series["cases"][100] == approx(2 * np.expm1(1), rel=1e-8)
    assert run.infectivity[100] == approx(np.e, rel=1e-8)
    assert 0 < run.infectivity[-1] < 1e-200
    assert np.log(run.infectivity[-1] / run.infectivity[-101]) == approx(2e-9 * run.susceptible[-1] - 1, rel=1e-9)


@pytest.mark.filterwarnings("ignore:step=.* is too coarse")
def test_one_huge_implicit_step():
    run = km.AgeOfInfection(kernels.Exponential(1), 2e-9, 1e9, 1).simulate(50, 50, order=2)
    exact = brentq(lambda u: u - 50 * (1 - (1 - 1e-9) * np.exp(-u)), 1, 100, xtol=1e-14)
    assert np.log(run.susceptible[0] / run.susceptible[1]) == approx(exact, rel=1e-13)


@pytest.mark.parametrize("seed", range(16))
def test_the_true_error_is_within_the_estimate(seed):
    rng = np.random.default_rng(1000 + seed)
    model, t_end = random_model(rng, rng.uniform(1.5, 6)), rng.uniform(20, 80)
    run, exact = model.simulate(t_end, rtol=10.0 ** -rng.integers(3, 6)), model.simulate(t_end, rtol=1e-7)
    assert run.susceptible == approx(exact.susceptible, rel=run.error + exact.error)
    assert run.t[-1] == t_end


@pytest.mark.parametrize("method", ["nsfd", "discrete-time"])
def test_first_order_methods_reach_rtol_too(method):
    """20982.4981068 is the reference S(10) of test_reference.py."""
    assert problems.thesis_3_19().simulate(10, method=method).susceptible[-1] == approx(20982.4981068, rel=1e-6)


def test_a_fixed_step_has_an_error_estimate():
    """20982.4981068 is the reference S(10) of test_reference.py."""
    run = problems.thesis_3_19().simulate(10, 0.05, "nsfd")
    assert run.error / 10 < abs(run.susceptible[-1] / 20982.4981068 - 1) < run.error


def test_labels_are_matched_and_kept():
    """The attack rates are the reference values of test_reference.py."""
    names = ["young", "old"]
    contacts = pd.DataFrame([[1.5, 1], [0.5, 0.5]], index=names, columns=names[::-1])
    population = pd.Series({"old": 3000, "young": 1000})
    model = km.MultiGroup(kernels.Exponential(1), contacts, population, {"old": 1e-9})
    assert model.final_size().to_frame()["attack_rate"].to_dict() == approx({"young": 0.76600734, "old": 0.45763879})
    run = pickle.loads(pickle.dumps(model.simulate(1, 0.5)))
    assert run.to_frame()["group"].tolist() == names * 3
    assert km.proportionate_contacts(pd.Series({"young": 3, "old": 1}), population).loc["young", "old"] == 1.5
    with pytest.raises(km.ModelError, match="population is labelled"):
        km.MultiGroup(kernels.Exponential(1), contacts, pd.Series({"a": 1, "b": 2}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.simulate(1e6, 1e-7), "10,000,000,000,000 steps.*Use a step of at least"),
        (lambda m: m.simulate(1, 0), "step must be above 0"),
        (lambda m: m.simulate(1, 0.1, "nfsd"), "Did you mean 'nsfd'"),
        (lambda m: m.simulate(1, 0.1, order=9), "order"),
        (lambda m: m.simulate(1, 0.1).pathogen, "no pathogen"),
        (lambda m: m.scaled_to(0.5).growth_rate(), "no exponential growth rate"),
        (lambda m: km.AgeOfInfection(m.infectivity, 1, 10, 8, 3), "above the population"),
        (lambda m: km.AgeOfInfection(m.infectivity, changes={3: -1}), "the change at 3"),
        (lambda m: km.MultiGroup(m.infectivity, [[1, 2]], [1, 1]), "contacts must be 2 x 2"),
        (lambda m: km.Asymptomatic(m.infectivity, m.infectivity, lambda t: t), "symptomatic_share"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(km.ModelError, match=message):
        call(problems.thesis_2_23())
