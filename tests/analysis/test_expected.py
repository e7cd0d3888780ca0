"""What each model predicts, against ODE solves and closed forms."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from compartment_models import leaky_vaccine
from pytest import approx
from scipy import integrate, stats

import kermack as km
from kermack.analysis.fitting.expected import Mismatch, expectation
from kermack.core.data import Counts, Serology
from kermack.kernels import Dirac, Erlang, Exponential, Gamma, Uniform

N, SEED, RECOVERY = 1e6, 1e-3, 0.5


def blank(count, groups=()):
    return Counts(np.zeros((count, len(groups)) if groups else count), groups=groups)


def close(values, rel=1e-6):
    return approx(np.asarray(values), rel=rel, abs=0)


def solve(slope, y, edges, counted=1):
    """The state at each edge but the first. Its last entries restart from 0 there, so they keep their digits."""
    rows = []
    for span in pairwise(edges):
        y = integrate.solve_ivp(slope, span, y, "DOP853", rtol=1e-11, atol=1e-100, first_step=1e-4).y[:, -1]
        rows.append(y.copy())
        y[-counted:] = 0
    return np.array(rows)


def sir(r0=3.0, **more):
    return km.AgeOfInfection(Exponential(RECOVERY), r0 / N, N, SEED, **more)


def sir_slope(r0=3.0, factor=lambda t: 1, mu=0.0, vaccination=0.0):
    def slope(t, y):
        new = r0 * RECOVERY * factor(t) * y[0] * y[1] / N
        return [mu * (N - y[0]) - new - vaccination * y[0], new - (RECOVERY + mu) * y[1], new]

    return slope


def sir_counts(edges, **more):
    return solve(sir_slope(**more), [N - SEED, SEED, 0], edges)


def test_cases_keep_their_digits_from_the_seed_to_the_far_tail():
    exact = sir_counts(4.0 * np.arange(41))
    assert exact[0, 2] < 1e-7 * N
    assert exact[-1, 2] < 1e-20 * N
    assert expectation(sir(), blank(40), spacing=4) == close(exact[:, 2])
    assert expectation(sir(), blank(40), spacing=4, observe="prevalence", reporting=0.5) == close(exact[:, 1] / 2)


@pytest.mark.parametrize("date", [20.0, 19.5, 18.2718281828])
def test_a_change_of_contacts_on_or_between_nodes(date):
    edges = np.union1d(np.arange(31.0), date)
    before = sir_counts(edges[edges <= date])
    after = solve(sir_slope(r0=0.9), [*before[-1, :2], 0], edges[edges >= date])
    exact = np.bincount(edges[:-1].astype(int), np.append(before[:, 2], after[:, 2]))
    assert expectation(sir(changes={date: 0.3}), blank(30), rtol=1e-9) == close(exact)


@pytest.mark.slow
def test_seasons_and_vaccination():
    def factor(t):
        return 1 + 0.3 * np.sin(t)

    exact = sir_counts(2.0 * np.arange(21), factor=factor, vaccination=0.01)
    assert expectation(sir(over_time=factor, vaccination=0.01), blank(20), spacing=2) == close(exact[:, 2])


@pytest.mark.parametrize("kind", [sir, lambda: km.Endemic(3 / N * Exponential(RECOVERY), N, infected=SEED)])
@pytest.mark.parametrize(
    "delay",
    [Dirac(2), Dirac(math.e), Gamma(0.4, 3), Uniform(0.3, math.pi), 0.25 * Dirac() + 0.75 * Erlang(3, 1)],
    ids=repr,
)
def test_delays_against_direct_quadrature(kind, delay):
    run = integrate.solve_ivp(
        sir_slope(), (0, 24), [N - SEED, SEED, 0], "DOP853", rtol=1e-11, atol=1e-30, dense_output=True
    )

    def count(k):
        def reported(s):
            return sir_slope()(s, run.sol(s))[2] * (delay.cumulative(k - s) - delay.cumulative(k - 1 - s))

        cuts = {end - age for end in (k - 1, k) for age in (0, *delay.breakpoints) if 0 < end - age < k}
        return integrate.quad(reported, 0, k, points=sorted(cuts) or None, epsabs=0, epsrel=1e-8)[0]

    chosen = np.array([1, 3, 24])
    assert expectation(kind(), blank(24), delay=delay)[chosen - 1] == close([count(k) for k in chosen])


def test_counts_between_generations_are_zero():
    model = km.AgeOfInfection(Uniform(4, 5), 2e-9, 1e9, infected=1)
    # While S hardly falls, the generations are 2 on (4, 5), and 4 in a triangle on (8, 10).
    assert expectation(model, blank(11)) == approx([0, 0, 0, 0, 2, 0, 0, 0, 2, 2, 0], abs=1e-7)


def test_an_infectivity_that_is_infinite_at_zero():
    model = km.AgeOfInfection(Gamma(0.5, 4), 2e-3, 1000, infected=5)
    run = model.simulate(8, rtol=1e-7)
    assert expectation(model, blank(8)) == close(np.diff(np.interp(np.arange(9), run.t, run.series["cases"])), 2e-6)


def test_two_paths_and_a_pathogen():
    k = Exponential(RECOVERY)
    paths = km.Asymptomatic(k, k, 0.25, 3, N, SEED, still_infected=(k.survival, k.survival))
    exact = sir_counts(3.0 * np.arange(11))
    assert expectation(paths, blank(10), spacing=3) == close(exact[:, 2])
    assert expectation(paths, blank(10), spacing=3, observe="symptomatic") == close(exact[:, 1] / 4)

    def slope(t, y):
        new = 0.003 * y[0] * y[2]
        return [-new, new - y[1], y[1] - y[2], new]

    shed = km.VirusShedding(Exponential(1), Exponential(1), [0.003], 1, [1000], infected=1)
    assert expectation(shed, blank(20)) == close(solve(slope, [999, 1, 0, 0], np.arange(21.0))[:, 3])


@pytest.fixture(scope="module")
def two_groups():
    contacts, sizes = np.array([[3, 1], [0.5, 1]]), np.array([1000, 2000])

    def slope(t, y):
        new = y[:2] * (contacts @ (y[2:4] / sizes))
        return [*-new, *(new - y[2:4]), *new]

    model = km.MultiGroup(Exponential(1), contacts, sizes, [1, 0], groups=["0-14", "15+"])
    return model, solve(slope, [999, 2000, 1, 0, 0, 0], np.arange(11.0), counted=2)[:, 4:]


def test_series_are_matched_to_groups_by_name(two_groups):
    model, exact = two_groups
    shares = {"0-14": 0.5, "15+": 0.1}
    assert expectation(model, blank(10)) == close(exact.sum(axis=1))
    assert expectation(model, blank(10, ["cases"]))[:, 0] == close(exact.sum(axis=1))
    assert expectation(model, blank(10), reporting=shares) == close(exact @ [0.5, 0.1])
    assert expectation(model, Counts(np.zeros((10, 2))), reporting=[0.5, 0.1]) == close(exact * [0.5, 0.1])
    assert expectation(model, blank(10, ["15+", "0-14"]), reporting=shares) == close(exact[:, ::-1] * [0.1, 0.5])
    assert expectation(model, blank(10, ["15 and over", "under 15"])) == close(exact[:, ::-1])
    assert expectation(model, blank(10, ["15+"]), reporting=shares) == close(exact[:, 1:] / 10)


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (["a", "b"], {}, "groups are 0-14, 15"),
        (["0-4"], {}, "groups are 0-14, 15"),
        (["a", "b", "c"], {}, "only 2 groups"),
        (["15+", "0-14"], {"reporting": [0.1, 0.5]}, "dict by name"),
        ((), {"reporting": 2}, "at most 1"),
        ((), {"observe": "case"}, "Did you mean 'cases'"),
        ((), {"observe": "prevalence", "delay": 1}, "applies to new cases"),
        ((), {"delay": 0.5 * Dirac(1)}, "mass 1"),
        ((), {"start": {"I": 0.1}}, "infected="),
        ((), {"spacing": 0}, "spacing"),
        ((), {"sensitivity": 0.9}, "does not apply to counts"),
    ],
)
def test_a_request_that_does_not_suit_is_a_mismatch(two_groups, groups, options, message):
    with pytest.raises(Mismatch, match=message):
        expectation(two_groups[0], blank(3, groups), **options)


def test_prevalence_needs_to_know_who_is_still_infected():
    for model in (km.AgeOfInfection(Erlang(2, 1), infected=0.1), km.Endemic(Erlang(2, 1), 1, infected=0.1)):
        with pytest.raises(Mismatch, match="how long cases stay infected"):
            expectation(model, blank(3), observe="prevalence")


def test_the_likelihoods_of_two_real_outbreaks(data):
    # The estimates and log-likelihoods are those of fits around an ODE solver.
    measles = pd.read_csv(data / "measles_niamey_2003.csv").tot_cases
    model = km.AgeOfInfection(Erlang(4, 4 * 7 / 12), 1.67729 / 15153.8, 15153.8, 8.38101)
    means, size = expectation(model, Counts(measles)), 3.57169
    assert stats.nbinom.logpmf(measles, size, size / (size + means)).sum() == approx(-181.16748, abs=1e-5)
    flu, k = pd.read_csv(data / "flu1978_school.csv").in_bed, Exponential(0.480789)
    model = km.AgeOfInfection(k, 3.93674 / 763, 763, 0.365672, still_infected=k.survival)
    means = expectation(model, Counts(flu), observe="prevalence")
    assert stats.poisson.logpmf(flu, means).sum() == approx(-67.55536, abs=1e-5)


def test_open_models_through_a_trough():
    model = km.Endemic(3 / N * Exponential(RECOVERY), N, mortality=0.005, infected=SEED)
    exact = sir_counts(10.0 * np.arange(31), mu=0.005)
    assert expectation(model, blank(30), spacing=10) == close(exact[:, 2])
    for observe in ("prevalence", Exponential(RECOVERY).survival):
        assert expectation(model, blank(30), spacing=10, observe=observe) == close(exact[:, 1])


def test_a_response_to_news():
    def slope(t, y):
        new = y[0] * 3 * y[1] / (1 + 5 * y[2])
        return [0.1 * (1 - y[0]) - new, new - 1.1 * y[1], 3 * y[1] - y[2], new]

    model = km.Behavioural(3 * Exponential(1), Exponential(1), 1, 0.1, 0.9, km.Reciprocal(5))
    assert expectation(model, blank(10)) == close(solve(slope, [0.9, 0.01, 0.03, 0], np.arange(11.0))[:, 3])


def test_serology_of_an_open_model():
    sera = Serology([0, 5, 2, 30], [0] * 4, 1, upper=[0, 5, 12, math.inf])
    mu, force = 0.02, 0.02 * (4 - 1)  # mu (R0 - 1)
    model = km.Endemic(Exponential(10), 1000, mortality=mu).scaled_to(r0=4)

    def band(lo, hi):
        return 1 - integrate.quad(lambda a: math.exp(-(mu + force) * a), lo, hi)[0] * mu / (
            math.exp(-mu * lo) - math.exp(-mu * hi)
        )

    exact = np.array([0, 1 - math.exp(-5 * force), band(2, 12), band(30, math.inf)])
    assert expectation(model, sera) == close(exact, 1e-9)
    assert expectation(model, sera, sensitivity=0.9, specificity=0.95) == close(0.05 + 0.85 * exact, 1e-9)
    assert not expectation(model.scaled_to(r0=0.5), sera).any()
    for other in (sir(), km.Endemic(Exponential(1), 1), km.Endemic(Exponential(1), 1, 0.1, immunity=Dirac(1))):
        with pytest.raises(Mismatch):
            expectation(other, sera)


def compartments(max_age=math.inf, mu=0.01, more=(), **options):
    infection = km.Infection("S", "I", by="I", contacts=3 * RECOVERY, name="infection", **options)
    processes = [infection, km.Transition("I", "R", RECOVERY, name="recovery"), *more]
    return km.CompartmentModel(max_age, ["S", "I", "R"], ["I"], processes, births=mu * N, mortality=mu)


def test_counts_of_compartments_and_processes():
    model, start = compartments(), {"I": SEED / N}
    exact = sir_counts(3.0 * np.arange(16), mu=0.01)
    assert expectation(model, blank(15), spacing=3, start=start) == close(exact[:, 2])
    assert expectation(model, blank(15), spacing=3, start=start, observe="prevalence") == close(exact[:, 1])
    assert expectation(model, blank(15), spacing=3, start=start, observe=["S", "I"]) == close(exact[:, :2].sum(axis=1))
    # Those who recover are those infected, after an exponential wait and if they survive it; and the initial cases.
    leaving = RECOVERY + 0.01
    later = expectation(model, blank(15), spacing=3, start=start, delay=Exponential(leaving))
    initial = SEED * -np.diff(np.exp(-leaving * 3 * np.arange(16)))
    recovered = expectation(model, blank(15), spacing=3, start=start, observe="recovery")
    assert recovered == close(RECOVERY / leaving * (later + initial), 2e-6)


@pytest.mark.parametrize("date", [6.0, 5.4321])
def test_counts_across_a_campaign(date):
    model = compartments(more=[km.Campaign("S", "R", date=date, ages=(0, math.inf), coverage=0.5)])
    edges = np.union1d(np.arange(11.0), date)
    before = solve(sir_slope(mu=0.01), [0.99 * N, 0.01 * N, 0], edges[edges <= date])
    after = solve(sir_slope(mu=0.01), before[-1] * [0.5, 1, 0], edges[edges >= date])
    exact = np.bincount(edges[:-1].astype(int), np.append(before[:, 2], after[:, 2]))
    assert expectation(model, blank(10), start={"I": 0.01}) == close(exact)


def test_the_start_may_depend_on_the_parameters():
    model, given = compartments(), {"seed": 0.01, "other": 1.0}
    expected = expectation(model, blank(4), start={"I": 0.01})
    for start in ({"I": "seed"}, lambda seed: {"I": seed}, lambda model: {"I": model.mortality}):
        assert expectation(model, blank(4), start=start, parameters=given) == close(expected, 1e-12)
    for start in ({"I": "sed"}, lambda sed: {"I": sed}, {"J": 0.1}, 3):
        with pytest.raises(Mismatch):
            expectation(model, blank(4), start=start, parameters=given)
    with pytest.raises(Mismatch, match="initial="):
        expectation(compartments(over_time=lambda t: 1 + t), blank(4))


def test_counts_by_age():
    model, groups = compartments(max_age=20), ["10+", "0-4"]
    state = model.equilibria().endemic
    force = float(state.force(1.0))
    # The susceptibles of age a are births x exp(-(mu + force) a).
    exact = [
        -1e4 * force / (0.01 + force) * np.diff(np.exp(-(0.01 + force) * np.array(x)))[0] for x in ([10, 20], [0, 5])
    ]
    for start in (None, state):
        found = expectation(model, blank(4, groups), spacing=0.5, start=start, reporting={"0-4": 0.5, "10+": 1})
        assert found == close(np.tile(exact, (4, 1)) * [0.5, 0.25])
    for wrong in (["boys", "girls"], ["1", "2"], ["0-19", "20+"]):
        with pytest.raises(Mismatch):
            expectation(model, blank(4, wrong))


def test_serology_by_compartment():
    model = compartments(max_age=20, more=[km.Dose("S", "R", age=2, coverage=0.25)])
    force = float(model.equilibria().endemic.force(1.0))

    def positive(a):
        return 1 - math.exp(-force * a) * (0.75 if a >= 2 else 1)

    def band(lo, hi):
        total = integrate.quad(lambda a: positive(a) * math.exp(-0.01 * a), lo, hi, points=[2])[0]
        return total * 0.01 / (math.exp(-0.01 * lo) - math.exp(-0.01 * hi))

    sera = Serology([7, 2, 20, 7, 1, 15], [0] * 6, 1, upper=[7, 2, 20, 7, 5, math.inf])
    exact = [*map(positive, (7, 2, 20, 7)), band(1, 5), band(15, 20)]
    assert expectation(model, sera, observe=["I", "R"]) == close(exact, 1e-8)
    assert expectation(model.scaled_to(0.5), sera, observe="R") == close(
        [0.25] * 4 + [0.25 * (math.exp(-0.02) - math.exp(-0.05)) / (math.exp(-0.01) - math.exp(-0.05)), 0.25], 1e-8
    )
    for options, message in [({}, "test positive"), ({"observe": "r"}, "'R'"), ({"observe": "R", "delay": 1}, "delay")]:
        with pytest.raises(Mismatch, match=message):
            expectation(model, sera, **options)
    with pytest.raises(Mismatch, match="max_age"):
        expectation(model, Serology([21], [0], 1), observe="R")


def test_counts_whose_ends_are_off_the_grid_of_ages():
    # Against a projection on its own grid, whose incidence is integrated by Simpson's rule.
    model, spacing = compartments(max_age=20, more=[km.Dose("S", "R", age=1, coverage=0.1)]), math.pi / 5
    run = model.simulate(3 * spacing, {"I": 0.01}, rtol=1e-7)
    options = {"spacing": spacing, "start": {"I": 0.01}}
    infected = expectation(model, blank(3), observe="I", reporting={"0-4": 1, "5+": 0.5}, **options)
    assert infected[-1] == approx(run.count("I", (0, 5))[-1] + run.count("I", (5, 20))[-1] / 2, rel=2e-6)
    cases = expectation(model, blank(3), **options)
    assert cases.sum() == approx(integrate.simpson(run.incidence(), x=run.t), rel=2e-6)


def test_what_the_user_should_know_is_warned_of():
    model = leaky_vaccine()
    with pytest.warns(km.ModelWarning, match="several endemic states"):
        shares = expectation(model, Serology([0], [0], 1, upper=[math.inf]), observe=model.infected)
    assert shares == close([model.equilibria().endemic.prevalence])
    with pytest.warns(km.ModelWarning, match="earlier infections"):
        expectation(compartments(), blank(2), start=compartments().equilibria().endemic, delay=1)
