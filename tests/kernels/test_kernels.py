import itertools
import math
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from scipy.integrate import quad
from scipy.linalg import expm

import kermack as km
from kermack import kernels as k
from kermack.kernels.function import as_kernel
from kermack.kernels.grid import GridTransform, cell_moments

SEIR = k.PhaseType([0, 1, 0], [[-0.5, 0, 0], [0.5, -0.25, 0], [0, 0.25, 0]], [1, 0, 0])
KERNELS = [
    k.Exponential(0.2),
    k.Erlang(3, 0.7),
    k.Gamma(2.5, 1.3),
    k.Gamma(0.5, 10),
    k.Gamma(400, 0.05),
    k.Lognormal.from_mean_sd(4.7, 2.9),
    k.Weibull(2.8, 5.7),
    k.Weibull(0.7, 2),
    k.Uniform(2, 7),
    k.Trapezoid(4, 7, 11, 14),
    k.Tabulated([1, 2, 4.5], [1, 3, 0.5]),
    SEIR,
    0.3 * k.Uniform(0, 1) + k.Erlang(2, 1),
    k.Function(lambda t: math.exp(-t) if t < 2.3 else 0.5 * math.exp(-t)),
    as_kernel("k", stats.norm(24, 0.5)),
    as_kernel("k", stats.gamma(1.5, loc=2)),
    as_kernel("k", km.Steps([0, 1, 3], [2, 1])),
]


def integral(kernel, weight, upto=3000.0):
    cuts = sorted({0, upto, *(x for x in (*kernel.breakpoints, 1, 15, 20, 22, 26, 50, 200) if x < upto)})
    # The substitution removes an inverse square root at the start of each piece.
    pieces = itertools.pairwise(cuts)
    options = {"epsabs": 1e-13, "limit": 500, "complex_func": True, "full_output": True}
    return sum(
        quad(lambda s, a=a: 2 * s * kernel(a + s * s) * weight(a + s * s), 0, math.sqrt(b - a), **options)[0]
        for a, b in pieces
    )


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.slow
def test_integrals_agree_with_adaptive_quadrature(kernel):
    assert kernel.integral == approx(integral(kernel, lambda t: 1), rel=1e-8)
    assert kernel.mean * kernel.integral == approx(integral(kernel, lambda t: t), rel=1e-8)
    assert kernel.cumulative(4.2) == approx(integral(kernel, lambda t: 1, 4.2), rel=1e-8)
    assert kernel.cumulative([-1, math.inf]) == approx([0, kernel.integral])
    for w in (0.3, 0.1 + 1.5j):
        assert kernel.laplace(w) == approx(integral(kernel, lambda t, w=w: np.exp(-w * t)), rel=1e-8, abs=1e-11)


class Triangle(k.Kernel):
    _knots = np.array([0.0, 4.0])
    breakpoints = (4.0,)

    def _density(self, t):
        return np.maximum(4 - t, 0)


@pytest.mark.parametrize(
    "kernel", [*KERNELS, 3 * k.Gamma(2, 3) + k.Dirac(), Triangle()], ids=lambda x: type(x).__name__
)
@pytest.mark.slow
def test_survival_is_the_share_of_mass_beyond_an_age(kernel):
    t = np.geomspace(1e-3, 1e3, 200)
    assert kernel.survival(t) == approx(1 - kernel.cumulative(t) / kernel.integral, abs=1e-13)
    assert kernel.survival(t).min() >= 0
    assert kernel.survival([-1, 0, math.inf]).tolist() == [1, 1, 0]
    # By parts, the area under a survival function is the mean.
    assert as_kernel("k", kernel.survival).integral == approx(kernel.mean, rel=1e-10)
    assert as_kernel("k", lambda t: 1 - kernel.cumulative(t) / kernel.integral).integral == approx(kernel.mean)


@pytest.mark.parametrize(
    ("kernel", "age", "closed_form"),
    [
        (5 * k.Erlang(2, 1), 300, 301 * math.exp(-300)),
        (k.Weibull(2, 1), 20, math.exp(-400)),
        (k.Lognormal(0, 1), math.exp(20), math.erfc(20 / math.sqrt(2)) / 2),
        (SEIR, 800, 2 * math.exp(-200) - math.exp(-400)),
        (k.Tabulated([0, 1], [2, 0]), 1 - 2.0**-40, 2.0**-80),
        (as_kernel("k", stats.expon(loc=2)), 302, math.exp(-300)),
        (k.Function(lambda t: (1 + t) ** -1.5), 1e10, (1 + 1e10) ** -0.5),
        (k.Function(lambda t: (1 + t) ** -1.5), 1e30, 1e-15),
    ],
)
def test_survival_keeps_its_digits_in_the_tail(kernel, age, closed_form):
    assert kernel.survival(age) == approx(closed_form, rel=1e-10, abs=0)


@pytest.mark.parametrize("residue", [-4e-16, 4e-16])
def test_a_tail_that_settles_on_a_rounding_error_is_zero(residue):
    # Closed form: exp(-t / 5) has integral 5 and mean 5.
    kernel = as_kernel("k", lambda t: np.exp(-t / 5) + residue)
    assert (kernel.integral, kernel.mean) == approx((5, 5), rel=1e-12)
    with pytest.raises(km.ModelError, match="negative|not integrable"):
        as_kernel("k", lambda t: np.exp(-t / 5) + 1e6 * residue)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("step", [0.013, 3.1])
def test_cell_moments_add_up_to_the_mass_and_the_first_moment(kernel, step):
    count = round(40 / step)
    falling, rising = cell_moments(kernel, step, count)
    assert np.cumsum(falling + rising) == approx(kernel.cumulative(step * np.arange(1, count + 1)), abs=1e-9)
    moment = step * (np.arange(count) @ (falling + rising) + rising.sum())
    assert moment == approx(integral(kernel, lambda t: t, count * step), rel=1e-8)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_the_grid_transform_agrees_with_a_direct_sum(kernel):
    t, w = 0.3 * np.arange(1, 20000), np.array([0, -0.002 + 0.5j, 0.2 + 10j])
    w = w[w.real > GridTransform(kernel, 0.3).reach]
    assert GridTransform(kernel, 0.3)(w) == approx(0.3 * np.exp(-np.outer(w, t)) @ kernel(t), rel=1e-11, abs=1e-14)


@pytest.mark.parametrize("step", [1e-6, 0.01, 2])
def test_grid_transform_of_a_heavy_tail(step):
    # Closed form: the sum is a trigamma function.
    total = GridTransform(k.Function(lambda t: 1 / (1 + t) ** 2), step)(np.zeros(1))
    assert total == approx(special.polygamma(1, 1 + 1 / step) / step, rel=1e-12)


def test_a_power_law_tail_is_integrated_to_infinity():
    # Closed forms: (1 + t)^-p has integral 1 / (p - 1) and mean 1 / (p - 2).
    kernel = k.Function(lambda t: 1 / (1 + t) ** 2)
    assert kernel.integral == approx(1, rel=1e-13)
    assert kernel.mean == math.inf
    w = np.array([1e-4, 2, 3j, 0.1 + 200j])
    assert kernel.laplace(w) == approx(1 - w * np.exp(w) * special.exp1(w), rel=1e-10)
    assert k.Function(lambda t: (1 + t) ** -1.1).integral == approx(10, rel=1e-12)
    assert k.Function(lambda t: (1 + t) ** -2.2).mean == approx(5, rel=1e-10)
    with pytest.raises(km.ModelError, match="diverges"):
        kernel.laplace(-0.01)


@pytest.mark.parametrize(("mean", "sd"), [(24, 0.5), (700, 0.2), (1e-5, 1e-7), (3e6, 1e4)])
def test_a_narrow_bump_is_resolved(mean, sd):
    # Closed forms of the normal density.
    kernel = k.Function(lambda t: np.exp(-(((t - mean) / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi)))
    assert (kernel.integral, kernel.mean) == approx((1, mean), rel=1e-11)
    for w in (1 / mean, -8 / mean, 1j / sd):
        assert kernel.laplace(w) == approx(np.exp(-w * mean + (w * sd) ** 2 / 2), rel=1e-9)


def test_a_callable_keeps_its_tail_left_of_zero():
    # Closed form: the transform is (1 + 10 w)^-0.5.
    kernel = k.Function(lambda t: np.exp(-t / 10) / np.sqrt(10 * math.pi * t))
    assert kernel.laplace([-0.075, -0.09]) == approx([2, math.sqrt(10)], rel=1e-10)
    assert kernel(0) == math.inf


def test_hidden_jumps_are_found():
    # Closed form: the area is 0.2 * 5.25.
    kernel = k.Function(lambda t: np.where((t > 2) & (t < 7.25), 0.2, 0))
    assert kernel.breakpoints == (2, 7.25)
    assert kernel.integral == approx(1.05, rel=1e-13)


def test_a_formula_that_overflows_in_its_tail():
    # Closed forms: half of the logistic density, and the lognormal limit at 0.
    assert k.Function(lambda t: math.exp(t) / (1 + math.exp(t)) ** 2).integral == approx(0.5, rel=1e-13)
    assert k.Function(lambda t: np.exp(-(np.log(t) ** 2) / 2) / t)(0) == approx(0, abs=1e-100)


def test_phase_type_keeps_its_digits_in_the_tail():
    # The closed form of two stages in a row, and then SciPy's matrix exponential.
    t = np.array([1e-9, 0.7, 30, 2000])
    assert SEIR(t) == approx(2 * np.exp(-t / 4) * -np.expm1(-t / 4), rel=1e-12, abs=0)
    sigma = np.array([[-3, 1], [2, -1.5]])
    assert k.PhaseType([1, 2], sigma, [0.4, 0.6])(1.7) == approx([1, 2] @ expm(1.7 * sigma) @ [0.4, 0.6], rel=1e-12)


@pytest.mark.parametrize("family", [k.Gamma, k.Lognormal, k.Weibull, k.Uniform])
def test_from_mean_sd_gives_that_mean_and_variance(family):
    kernel = family.from_mean_sd(6, 2)
    assert (kernel.mean, integral(kernel, lambda t: (t - 6) ** 2)) == approx((6, 4), rel=1e-9)
    assert pickle.loads(pickle.dumps(np.float64(2) * kernel)).integral == approx(2)


def test_a_distribution_that_is_infinite_away_from_zero():
    # Closed forms of the gamma density, shifted by 2.
    kernel = as_kernel("k", stats.gamma(0.5, loc=2))
    assert (kernel.integral, kernel.mean) == approx((1, 2.5), rel=1e-12)
    assert kernel.laplace(0.7j) == approx(np.exp(-1.4j) / np.sqrt(1 + 0.7j), rel=1e-11)
    assert np.sum(cell_moments(kernel, 0.013, 4000)) == approx(1, rel=1e-9)


def test_a_discrete_distribution_keeps_its_mass_and_mean():
    # Closed form: the Poisson mean.
    kernel = as_kernel("k", stats.poisson(3))
    assert (kernel.integral, kernel.mean) == approx((1, 3), rel=1e-12)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda t: np.exp(-t) * np.cos(t), "at age 1.57.*negative"),
        (lambda t: 1 / (1 + t), "not integrable"),
        (lambda t: 1 / ((2 + t) * np.log(2 + t)), "not integrable"),
        (lambda t: 1.0, "not integrable"),
        (np.exp, "not integrable"),
        (lambda t: np.exp(-t) / t, "not integrable at age 0"),
        (lambda t: np.sqrt(3 - t), "nan at age 3"),
        (lambda t: 0 * t, "zero wherever"),
        (stats.gamma, "freeze"),
        (k.Dirac(), "memory only"),
        (2.0, "expected a kernel"),
    ],
)
def test_a_bad_kernel_is_refused_with_its_cause(given, message):
    with pytest.raises(km.ModelError, match=f"infectivity.*{message}"):
        as_kernel("infectivity", given)
