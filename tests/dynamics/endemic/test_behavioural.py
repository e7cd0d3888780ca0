"""The endemic model against closed forms, equivalent ODEs and its own simulations.

A "reference value" was computed outside this library, by a method other than the one under test.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from problems import MU, behavioural_6_1, behavioural_6_2
from pytest import approx
from scipy import stats
from scipy.signal import find_peaks

import kermack as km
from kermack import kernels

scheme_is_the_subject = pytest.mark.filterwarnings("ignore:step=.* is too coarse")


@pytest.mark.parametrize(
    ("alpha", "stages", "step", "root"),
    [  # reference values of the leading oscillatory root
        (0, 2, None, -4.05203161e-5 + 0.00305504656j),
        (0, 2, 0.1, -4.07530770e-5 + 0.00305503725j),
        (1.5e4, 2, None, -2.97814452e-4 + 0.0289320068j),
        (1.5e4, 2, 1, 3.51911945e-5 + 0.0287350004j),
        (5e4, 2, None, 0.00174414182 + 0.0322920248j),
        (5e4, 2, 1, 0.00212290133 + 0.0320202391j),
        (5e4, 1, None, -0.0117996913 + 0.0451956441j),
    ],
)
def test_the_leading_oscillation_of_sars_matches_the_reference(alpha, stages, step, root):
    stability = km.cases.sars(alpha, memory_stages=stages).stability(step)
    leading = stability.oscillations[0]
    assert (leading.real, leading.imag) == approx((root.real, root.imag), rel=1e-8, abs=0)
    assert (stability.stable, stability.unstable_roots) == ((True, 0) if root.real < 0 else (False, 2))
    if root.real > 0 or alpha == 0:
        assert (stability.growth_rate, stability.frequency, stability.period) == (
            leading.real,
            leading.imag,
            2 * math.pi / leading.imag,
        )


def test_a_slow_real_root_outlives_the_damped_oscillations():
    model = km.cases.sars(memory_stages=1)
    stability, steady = model.stability(1), model.equilibria(1).endemic
    assert stability.frequency == 0
    assert stability.growth_rate > stability.oscillations[0].real
    gap = model.simulate(160_000, 1).susceptible - steady.susceptible
    assert math.log(gap[-1] / gap[-1001]) / 1000 == approx(stability.growth_rate, rel=1e-4)


def test_sars_loses_stability_at_the_reference_threshold():
    # Both values of alpha are reference values.
    assert km.critical_value(km.cases.sars, 0, 5e4) == approx(17058.389, abs=1e-3)
    alpha = km.critical_value(km.cases.sars, 0, 5e4, step=1, rtol=1e-13)
    assert alpha == approx(14786.596, abs=1e-3)
    assert km.cases.sars(alpha).stability(1).verdict == "marginal"
    assert km.critical_value(lambda r0: km.cases.sars(r0=r0), 0.5, 2, of="r0") == approx(1)
    with pytest.raises(km.ModelError, match="no threshold"):
        km.critical_value(km.cases.sars, 0, 100)


def test_unstable_sars_settles_on_a_limit_cycle():
    model = km.cases.sars()
    # All the expected numbers are reference values.
    force = model.equilibria().endemic.force
    assert force == approx(2.97253635e-5, rel=1e-8, abs=0)
    run = model.simulate(150_000, 1)
    assert run.susceptible[365] == approx(34937297.03, abs=0.01)
    late = run.force[-20_000:] / force
    assert np.diff(find_peaks(late, height=1)[0]).mean() == approx(244, abs=1)
    assert (late.min(), late.max()) == approx((0.0123, 5.89), rel=0.01)


@pytest.mark.parametrize("kernel", [None, lambda t: math.exp(-t / 4)])
@scheme_is_the_subject
def test_a_trough_eighty_decades_deep_keeps_its_digits(kernel):
    run = behavioural_6_2(kernel).simulate(6000, 0.5)
    peaks = find_peaks(run.force)[0]
    # The times, heights and trough are reference values.
    assert run.t[peaks].tolist() == [7, 3111, 4924]
    assert run.force[peaks] == approx([3.056685976, 0.0703559273, 0.0284335513], rel=2e-9)
    assert run.force[peaks[0] : peaks[1]].min() == approx(1.6813645e-80, rel=1e-7, abs=0)


@pytest.mark.parametrize("method", ["euler-trapezoidal", "trapezoidal"])
@scheme_is_the_subject
def test_comparison_schemes_lose_positivity_but_converge(method):
    run = behavioural_6_2().simulate(2.5, 0.5, method)
    assert min(run.force.min(), run.susceptible.min()) < 0
    exact = behavioural_6_1().simulate(10, 1e-4)
    fine = behavioural_6_1().simulate(10, 0.02, method)
    for name, values in fine.series.items():
        assert values[-1] == approx(exact.series[name][-1], rel=1e-4)


@scheme_is_the_subject
def test_a_comparison_scheme_that_breaks_down_keeps_what_it_has():
    # The time of the breakdown is a snapshot.
    with pytest.warns(km.ModelWarning, match="no real solution at t = 3"):
        assert behavioural_6_2().simulate(30, 0.5, "trapezoidal").t[-1] == 2.5


def test_the_scheme_converges_at_first_order():
    exact = behavioural_6_1().simulate(1, 1e-6)
    for name in ("susceptible", "force", "information"):
        errors = [abs(behavioural_6_1().simulate(1, h).series[name][-1] - exact.series[name][-1]) for h in (1e-2, 1e-3)]
        assert math.log10(errors[0] / errors[1]) == approx(1, abs=0.02)


def test_discrete_roots_tend_to_the_continuous_ones():
    model = km.cases.sars()
    errors = [abs(model.stability(h).roots[0] - model.stability().roots[0]) for h in (0.1, 0.01, 0.001)]
    # First order: a tenth of the step gives a tenth of the error.
    assert np.diff(np.log10(errors)) == approx([-1, -1], abs=0.01)


def random_model(rng):
    scale, delay = rng.uniform(1, 4), rng.uniform(3, 25)
    infectivity = [
        kernels.Exponential(1 / scale),
        kernels.Gamma(rng.uniform(1, 6), scale / 2),
        kernels.Trapezoid(*np.cumsum(rng.uniform(0.5, 3, 4))),
        kernels.Weibull(rng.uniform(1.5, 3), 2 * scale),
        kernels.PhaseType([0, 1], [[-0.7, 0], [0.7, -1 / scale]], [1, 0]),
    ][rng.integers(5)]
    memory = [
        kernels.Dirac(),
        kernels.Erlang(int(rng.integers(1, 6)), 3 / delay),
        kernels.Uniform(delay, 2 * delay),
        0.3 * kernels.Dirac() + 0.7 * kernels.Gamma(3.3, delay / 3),
    ][rng.integers(4)]
    mortality, r0 = 10 ** rng.uniform(-2.5, -1.5), rng.uniform(2, 12)
    alpha = 10 ** rng.uniform(-1.5, 1.5) / mortality
    inhibition = km.Reciprocal(alpha) if rng.random() < 0.6 else lambda m: (1 + alpha * m) ** -3
    return km.Behavioural(infectivity, memory, 1e4, mortality, 3e3, inhibition).scaled_to(r0)


@pytest.mark.parametrize("seed", range(40))
@scheme_is_the_subject
def test_a_small_perturbation_grows_at_the_leading_root(seed):
    rng = np.random.default_rng(seed)
    model, h = random_model(rng), rng.uniform(0.1, 1)
    stability, (s, f, m) = model.stability(h), model.equilibria(h).endemic
    # The initial terms of a past spent at the equilibrium, summed directly.
    t = h * np.arange(60_000)
    infect = h * model.inhibition(m) * s * f * model.infectivity(t + h) * np.exp(-model.mortality * (t + h))
    remember = model.memory(t) * (1 - model.memory.cumulative(0)) * f / (model.memory(t).sum() or 1)
    past = [lambda x, y=y: np.cumsum(y[::-1])[::-1][np.rint(x / h).astype(int)] for y in (infect, remember)]
    resting = replace(model, susceptible=s, initial_force=past[0], initial_information=past[1])

    t_end, size = min(7 / abs(stability.growth_rate), 2500), 1e-10 if stability.growth_rate > 0 else 1e-5
    up, down = (replace(resting, susceptible=s * (1 + x)).simulate(t_end, h).force for x in (size, -size))
    signal = (up - down)[len(up) // 3 :]
    # The matrix pencil method reads the rates off the signal, knowing nothing of the model.
    stride = max(1, min(len(signal) // 150, int(1 / (h * max(np.abs(stability.roots.imag).max(), 1e-3)))))
    window = np.lib.stride_tricks.sliding_window_view(signal[::stride], min(60, len(signal[::stride]) // 2))
    _, sizes, right = np.linalg.svd(window, full_matrices=False)
    basis = right[sizes > 1e-4 * sizes[0]].T
    factors = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
    rates = np.log(factors) / (h * stride)
    leading = rates[rates.real.argmax()]
    assert leading.real == approx(stability.growth_rate, rel=0.02)
    assert abs(leading.imag) == approx(stability.frequency, rel=0.01, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_roots_are_the_eigenvalues_of_the_equivalent_ode(seed):
    rng = np.random.default_rng(seed)
    n, rate, recovery, mu = (
        int(rng.integers(1, 7)),
        rng.uniform(0.05, 1),
        rng.uniform(0.1, 1),
        10 ** rng.uniform(-5, -2),
    )
    alpha, power = 10 ** rng.uniform(-2, 2) / mu, rng.uniform(1, 8)
    model = km.Behavioural(
        kernels.Exponential(recovery), kernels.Erlang(n, rate), 1, mu, inhibition=lambda m: (1 + alpha * m) ** -power
    ).scaled_to(rng.uniform(1.1, 20))
    s, f, m = model.equilibria().endemic
    beta = model.inhibition(m)
    incidence = np.array([beta * f, beta * s, *[0] * (n - 1), -power * alpha * beta / (1 + alpha * m) * s * f])
    jacobian = np.diag([-mu, -mu - recovery, *[-rate] * n]) + np.diag([0, *[rate] * n], -1)
    jacobian[:2] += np.outer([-1, model.infectivity(0)], incidence)
    stability, exact = model.stability(), np.linalg.eigvals(jacobian)
    assert np.sort_complex(stability.roots) == approx(
        np.sort_complex(exact[exact.real > stability.searched_to]), rel=1e-7
    )
    assert stability.unstable_roots == np.sum(exact.real > 0)
    assert stability.stable or not any(stability.conditions.values())


@pytest.mark.parametrize("seed", range(15))
@scheme_is_the_subject
def test_the_scheme_stays_in_its_region(seed):
    rng = np.random.default_rng(seed)
    model, h = random_model(rng).scaled_to(10 ** rng.uniform(1.5, 2.5)), 10 ** rng.uniform(-1, 0.5)
    run, bounds = model.simulate(500, h), model.invariant_region(h)
    for name, bound in bounds._asdict().items():
        assert 0 <= run.series[name].min() <= run.series[name].max() <= bound


def test_the_invariant_region_matches_its_closed_form():
    model = behavioural_6_1()
    # Closed form: mu R0 plus the total variation, which for a decaying kernel is its value at 0.
    force = MU * 3.3 + 3.3 * (MU + 1 / 7)
    assert model.invariant_region() == approx((5e4, force, force), rel=1e-12)
    discrete = force + MU * model.reproduction_number(0.5)
    assert model.invariant_region(0.5) == approx((5e4, discrete, force + discrete), rel=1e-12)
    # Closed form: t exp(-1.5 t) has the integral 1 / 1.5^2, and rises to 1 / (1.5 e) and falls again.
    peaked = km.Behavioural(kernels.Erlang(2, 1), kernels.Dirac(), 1, 0.5)
    assert peaked.invariant_region().force == approx(0.5 / 1.5**2 + 2 / (1.5 * math.e), rel=1e-12)


def test_callables_agree_with_the_built_in_forms():
    model = km.cases.sars()
    plain = replace(
        model,
        infectivity=lambda t: model.infectivity(t),
        memory=stats.gamma(2, scale=30),
        inhibition=lambda m: 1 / (1 + 2.5e4 * m),
        message=lambda f: 2 * f,
    )
    assert plain.simulate(900, 0.5).force == approx(model.simulate(900, 0.5).force, rel=1e-9, abs=0)
    for step in (None, 0.5):
        assert plain.stability(step).roots[0] == approx(model.stability(step).roots[0], rel=1e-8)


def test_the_disease_free_equilibrium_is_stable_only_below_threshold():
    model = behavioural_6_1()
    # Closed form: for an exponential kernel the growth rate is (R0 - 1) (recovery + mu).
    assert model.stability(at="disease-free").growth_rate == approx(2.3 * (1 / 7 + MU), rel=1e-11)
    assert model.stability(0.1, "disease-free").unstable_roots == 1
    below = model.scaled_to(0.4)
    assert below.equilibria().endemic is None
    assert below.stability().growth_rate == approx(-0.6 * (1 / 7 + MU), rel=1e-11)
    assert below.stability().conditions == {"below threshold": True}
    assert model.scaled_to(1).stability().verdict == "marginal"


def test_each_sufficient_condition_is_reported_only_where_it_holds():
    assert list(behavioural_6_2().stability().conditions.values()) == [True, False, True]
    assert list(behavioural_6_1().stability().conditions.values()) == [False, True, False]
    assert not any(behavioural_6_1().stability(0.1).conditions.values())
    assert not any(km.cases.sars().stability().conditions.values())


@scheme_is_the_subject
def test_instant_memory_can_be_unstable_at_a_step():
    model = km.Behavioural(
        kernels.Exponential(1), kernels.Dirac(), 1, 0.05, 0.9, lambda m: np.exp(-((300 * m) ** 4))
    ).scaled_to(12)
    assert model.stability().conditions["instant memory, positive definite infectivity"]
    stability = model.stability(1)
    # A real root z < 0 changes sign at every step, so its period is 2 h.
    assert (stability.unstable_roots, stability.period) == (1, approx(2))
    assert np.ptp(model.simulate(500, 1).force[-10:]) > 0.1 * model.equilibria(1).endemic.force


@pytest.mark.parametrize("kernel", [kernels.Lognormal(1.5, 0.5), kernels.Gamma(0.5, 10), lambda t: 1 / (1 + t) ** 2])
def test_roots_for_heavy_and_singular_kernels_solve_the_equation(kernel):
    model = km.Behavioural(kernel, kernels.Erlang(6, 0.1), 1, 1e-3, inhibition=lambda m: np.exp(-5e3 * m)).scaled_to(5)
    stability, (s, f, m) = model.stability(), model.equilibria().endemic
    w = stability.roots[0]
    left = np.exp(-5e3 * m) * s * model.infectivity.laplace(w + 1e-3) * (1 - 5e3 * f * model.memory.laplace(w))
    assert left == approx(1 + np.exp(-5e3 * m) * f / (w + 1e-3), rel=1e-8)
    assert stability.verdict == "unstable"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: replace(m, memory=2 * m.memory), "memory must have mass 1"),
        (lambda m: replace(m, inhibition=lambda x: 0.9), "1 at 0"),
        (lambda m: replace(m, inhibition=lambda x: 1 + x), "must not rise"),
        (lambda m: replace(m, inhibition=lambda x: (1 + np.cos(1e4 * x)) / 2), "must not rise"),
        (lambda m: replace(m, message=lambda x: x + 1), "0 at 0"),
        (lambda m: replace(m, susceptible=6e7), "susceptible"),
        (lambda m: m.simulate(100, 15), "misses the infectivity"),
        (lambda m: replace(m, memory=kernels.Uniform(0.2, 0.4)).stability(1), "misses the memory"),
        (lambda m: m.scaled_to(0.5).stability(at="endemic"), "no endemic equilibrium"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(km.ModelError, match=message):
        call(km.cases.sars())


def test_a_step_that_crosses_the_threshold_warns():
    with pytest.warns(km.ModelWarning, match="other side of 1"):
        assert behavioural_6_1().scaled_to(1.05).equilibria(1).endemic is None


@scheme_is_the_subject
def test_a_power_law_at_a_step_decays_with_the_population():
    model = km.Behavioural(stats.lomax(2, scale=5), kernels.Exponential(1 / 30), 1e6, MU).scaled_to(0.7)
    # A power-law tail outlasts any exponential, so mortality alone sets the decay.
    assert [model.stability(step).growth_rate for step in (None, 1)] == approx([-MU, -MU], rel=0.01)


@pytest.mark.parametrize("step", [1, 0.5, 0.25])
@pytest.mark.parametrize("alpha", [3e3, 1e4, 1e5, 1e6])
def test_every_root_for_a_tabulated_kernel_solves_the_directly_summed_equation(alpha, step):
    days = np.arange(1, 101)
    table = kernels.Tabulated.from_masses(days, np.diff(stats.gamma(2.6, scale=2.5).cdf([0, *(days + 0.5)])))
    model = km.Behavioural(table, kernels.Dirac(), 5e7, MU, inhibition=km.Reciprocal(alpha)).scaled_to(3.3)
    stability, state, t = model.stability(step), model.equilibria(step).endemic, np.arange(step, 102, step)
    beta, w = 1 / (1 + alpha * state.force), stability.roots
    loop = beta**2 * state.susceptible * np.exp(-np.outer(w + MU, t)) @ (step * model.infectivity(t))
    assert loop == approx(1 + step * beta * state.force / (MU * step - np.expm1(-w * step)), abs=1e-5)
    assert stability.stable


@pytest.mark.parametrize("message", [None, lambda force: force / (1 + force)])
def test_the_invariant_region_holds_a_large_initial_term(message):
    fast = kernels.Exponential(52), kernels.Exponential(365)
    model = km.Behavioural(*fast, 1e6, 1 / 75, 3e5, km.Reciprocal(1), message).scaled_to(3)
    highest = model.simulate(0.2, 1e-4).information.max()
    assert highest <= model.invariant_region().information <= model.invariant_region(1e-4).information
