"""Equilibria and stability of the scheme, against its own runs and direct sums."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import kermack as km
from kermack.kernels import Dirac, Erlang, Exponential, Gamma, Lognormal, Uniform, stages

pytestmark = pytest.mark.filterwarnings("ignore:step=.* is too coarse")

VACCINE = {"vaccination": 0.3, "protection": 0.6 * Dirac(0.77) + 0.4 * Exponential(2)}
BEHAVIOUR = {"memory": Erlang(2, 10), "inhibition": km.Reciprocal(0.3)}
MODELS = {
    "fixed": {"immunity": Dirac(1), "immune": 0.1},
    "between nodes": {"immunity": Dirac(0.93), "mortality": 0.6},
    "mixed": {"immunity": 0.7 * Dirac(1) + 0.3 * Exponential(1)},
    "uniform": {"immunity": Uniform(0.7, 1.3), **VACCINE},
    "gamma": {"immunity": Gamma(12.5, 0.08), **BEHAVIOUR},
    "delayed": {"immunity": stages(Exponential(5), Dirac(0.8)), "immune": 0.2},
    "lognormal": {"immunity": Lognormal.from_mean_sd(1, 0.2)},
    "all": {"immunity": 0.9 * Erlang(20, 20), "mortality": 0.6, "vaccinated_births": 0.2, **VACCINE, **BEHAVIOUR},
}


def model_of(name):
    return km.Endemic(Erlang(3, 12), 1, infected=0.01, **MODELS[name]).scaled_to(3)


@pytest.mark.parametrize("step", [0.02, 0.1])
@pytest.mark.parametrize("name", MODELS)
def test_a_run_approaches_the_equilibrium_as_the_leading_root_says(name, step):
    model = model_of(name)
    result, state = model.stability(step), model.equilibria(step).endemic
    root, run = result.roots[0], model.simulate(21 / -result.growth_rate, step)
    assert run.force[-1] == approx(state.force, rel=1e-7)
    assert run.susceptible[-1] == approx(state.susceptible, rel=1e-7)
    # Prony's method: x[n + lag] + a x[n] + b x[n - lag] = 0 for a damped wave, once it is small and alone.
    x, lag = (run.force - state.force)[len(run.t) * 2 // 3 :], round(0.2 / step)
    terms = np.column_stack([x[lag:-lag], x[: -2 * lag]])
    factors = np.roots([1, *np.linalg.lstsq(terms, -x[2 * lag :])[0]])
    assert np.log(factors[factors.imag.argmax()]) / (lag * step) == approx(root, rel=1e-3)


def test_runs_settle_below_the_hopf_point_of_the_scheme_and_make_waves_above_it():
    def model(r0):
        return km.Endemic(Erlang(3, 20), 1, infected=0.01, immunity=Dirac(1)).scaled_to(r0)

    def late_swing(r0):
        return np.ptp(model(r0).simulate(1500, 0.04).susceptible[-500:])

    critical = km.critical_value(model, 1.1, 3, step=0.04)
    assert abs(critical / km.critical_value(model, 1.1, 3) - 1) > 0.04  # so that the runs can tell them apart
    assert late_swing(0.98 * critical) < 1e-6
    assert late_swing(1.02 * critical) > 0.01


@pytest.mark.parametrize("seed", range(20))
def test_the_roots_are_those_of_the_polynomial_that_short_kernels_give(seed):
    rng = np.random.default_rng(seed)
    step, mu, nu = rng.uniform(0.03, 0.2), rng.uniform(0, 1) * (seed % 2), rng.uniform(0, 2) * rng.integers(2)
    infectivity, protection = Uniform(0, rng.uniform(0.25, 0.6)), Uniform(0, rng.uniform(0.1, 2))
    immunity = 0.5 * Dirac(rng.uniform(0.5, 3)) + 0.5 * Uniform(0.3, rng.uniform(0.5, 2))
    model = km.Endemic(infectivity, 1, mu, immunity=immunity, vaccination=nu, protection=protection)
    model = model.scaled_to(rng.uniform(7, 40))
    result, force = model.stability(step), model.equilibria(step).endemic.force
    t, z = step * np.arange(110), np.polynomial.Polynomial([0, 1])
    weights = infectivity(t) * np.exp(-mu * t) * (t > 0)
    a = np.polynomial.Polynomial(weights / weights.sum())
    w, v = (
        np.polynomial.Polynomial(np.diff(k.cumulative(t), prepend=0) * (1 + step * mu) ** -np.arange(110.0))
        for k in (immunity, protection)
    )
    polynomial = ((1 - z) / step + mu + nu * (1 - v)) * (1 - a) + force * (1 - w)
    zeros = polynomial.trim().roots()
    zeros = np.delete(zeros, np.abs(zeros - 1 - step * mu).argmin())  # that of the number of people
    expected = zeros[np.abs(zeros) < np.exp(-result.searched_to * step)]
    assert len(result.roots) == len(expected) > 0
    assert np.abs(np.exp(-result.roots * step)[:, None] - expected).min(axis=0).max() < 1e-8


@pytest.mark.parametrize(
    "terms",
    [
        {"immunity": Erlang(3, 2)},
        {"immunity": stats.lomax(0.8), "mortality": 0.1},
        {"mortality": 0.02, "vaccination": 0.02, "protection": Exponential(0.01)},
    ],
)
def test_the_scheme_converges_to_the_model_at_first_order(terms):
    model = km.Endemic(Erlang(2, 20), 1, **terms).scaled_to(5)

    def answers(step):
        return np.array([*model.equilibria(step).endemic[:2], *model.stability(step).oscillations[:1]])

    assert 2 * answers(1e-4) - answers(2e-4) == approx(answers(None), rel=1e-5)


def test_immunity_with_a_power_law_tail_is_judged_without_mortality():
    # A mixture of exponential periods, so SIRS is stable; a power law allows no exponential rate of return.
    model = km.Endemic(3 * km.kernels.Exponential(0.2), 1, immunity=lambda t: 0.015 * (1 + t / 100) ** -2.5)
    stability = model.stability(step=0.5)
    assert (stability.verdict, stability.growth_rate, stability.growth_rate_is_bound) == ("stable", 0, True)


def test_immunity_whose_survival_function_scipy_rounds():
    from scipy.stats import fisk

    model = km.Endemic(3 * km.kernels.Exponential(0.2), 1, immunity=fisk(4, scale=200))
    away = 0.5 * np.sum(1 / (1 + (0.5 * np.arange(2_000_000) / 200) ** 4))  # the scheme's mean time away, summed
    force = (model.reproduction_number(0.5) - 1) / away
    assert model.equilibria(0.5).endemic.force == pytest.approx(force, rel=1e-9)
    assert model.stability(0.5).growth_rate_is_bound
