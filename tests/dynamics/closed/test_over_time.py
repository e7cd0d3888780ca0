"""Contacts that vary, interventions and vaccination, against the equivalent ODEs."""

import math
import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from slow import slow_after

import kermack as km
from kermack import kernels

UNIT = kernels.Exponential(1)
CONTACTS, SIZES, NAMES = np.array([[2.0, 1.0], [0.5, 1.5]]), [100.0, 200.0], ["young", "old"]
SCHEMES = [("nsfd", 4), ("discrete-time", 4), ("gregory", 2), ("gregory", 4), ("gregory", 8)]


def sir(beta=2.5, **more):
    return km.AgeOfInfection(UNIT, beta, infected=1e-3, **more)


def pair(**more):
    return km.MultiGroup(UNIT, CONTACTS, SIZES, infected=[1, 0], groups=NAMES, **more)


def integrate(slope, start, t, dates=()):
    """DOP853, started afresh at each date. Rows are the times."""
    rows, y = np.empty((len(t), len(start))), start
    for lo, hi in pairwise([0, *sorted(date for date in set(dates) if 0 < date < t[-1]), t[-1]]):

        def inside(time, y, lo=lo, hi=hi):
            return slope(min(max(time, lo + 1e-12), hi - 1e-12), y)

        done = solve_ivp(inside, (lo, hi), y, "DOP853", rtol=1e-11, atol=1e-16, dense_output=True)
        here, y = (t >= lo) & (t <= hi), done.y[:, -1]
        if here.any():
            rows[here] = done.sol(t[here]).T
    return rows


def sir_ode(t, factor=lambda t: 1, rate=lambda t: 0, dates=(), beta=2.5):
    """S, I, the cases and the vaccinated."""

    def slope(time, y):
        new, doses = beta * factor(time) * y[0] * y[1], rate(time) * y[0]
        return [-new - doses, new - y[1], new, doses]

    return integrate(slope, [0.999, 1e-3, 0, 0], np.asarray(t, dtype=float), dates).T


def season(t):
    return 1 + 0.2 * np.cos(t)


@pytest.mark.parametrize("seed", slow_after(1, range(4)))
def test_random_groups_match_their_ode(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(2, 5)
    contacts = rng.uniform(0.2, 2, (d, d)) * (rng.random((d, d)) < 0.75)
    sizes, recovery, infected = 10 ** rng.uniform(2, 5, d), rng.uniform(0.5, 1.5, d), rng.uniform(0.1, 2, d)
    date, start, end, opening = np.round(rng.uniform([1, 0, 5, 0], [9, 4, 12, 6]), 1 + seed % 2)
    rows, entries, speed = rng.uniform(0.3, 1.2, d), rng.uniform(0, 1, (d, d)), rng.uniform(0, 0.2)
    rates = [km.Steps([opening, 10], [speed]), lambda t: speed * np.exp(-t / 4), 0.0, 0.01][:d]
    model = km.MultiGroup(
        [kernels.Exponential(g) for g in recovery], contacts, sizes, infected, changes={date: rows},
        interventions=[km.Intervention(start, end, entries), km.Intervention(3, 7, 0.7)],
        over_time=lambda t: 1 + 0.5 * np.sin(t) * np.exp(-t / 10), vaccination=rates,
        still_infected=[kernels.Exponential(g).survival for g in recovery],
    )  # fmt: skip

    def transmission(t):
        matrix = contacts * (rows[:, None] if t >= date else 1) * (entries if start <= t < end else 1)
        return matrix * (0.7 if 3 <= t < 7 else 1) * model.over_time(t) / sizes

    def slope(t, y):
        s, i = y[:d], y[d : 2 * d]
        new, doses = s * (transmission(t) @ (recovery * i)), s * [r(t) if callable(r) else r for r in rates]
        return np.concatenate([-new - doses, new - recovery * i, new, doses])

    run, final = model.simulate(20), model.final_size()
    first, dates = np.concatenate([sizes - infected, infected, np.zeros(2 * d)]), [date, start, end, opening, 3, 7, 10]
    exact = integrate(slope, first, np.append(run.t, 600), dates).reshape(-1, 4, d)
    s, i, cases, vaccinated = exact[:-1].transpose(1, 0, 2)
    matrices = s[:, :, None] * [transmission(t + 1e-11) for t in run.t]
    incidence = np.einsum("tij,tj->ti", matrices, recovery * i)
    assert run.susceptible == approx(s, rel=2e-6)
    for name, values in {"prevalence": i, "cases": cases, "vaccinated": vaccinated, "incidence": incidence}.items():
        assert (np.abs(run.series[name] - values) <= 2e-6 * values.max(axis=0)).all(), name
    assert run.effective_reproduction_number == approx(np.abs(np.linalg.eigvals(matrices)).max(axis=1), rel=2e-6)
    assert final.attack_rate == approx((exact[-1, 2] + infected) / sizes, rel=1e-7)
    assert final.susceptible[:3] == approx(exact[-1, 0, :3], rel=1e-7)
    assert final.susceptible + final.vaccinated + final.attack_rate * sizes == approx(sizes, rel=1e-7)


@pytest.mark.parametrize(
    ("factor", "dates"),
    [
        (season, []),
        (lambda t: 0.3 if 3.21 <= t < 7.7 else 1, [3.21, 7.7]),
        (lambda t: 0 if math.e <= t < 2 * math.pi else 1, [math.e, 2 * math.pi]),
        (lambda t: np.interp(t, [2, 4.5, 9], [1, 0.2, 0.9]), [2, 4.5, 9]),
        (lambda t: 1 + 40 * np.exp(-(((t - 2.013) / 0.01) ** 2)), [1.95, 2.013, 2.08]),
        (lambda t: np.clip(1 - t / 6, 0, 1), [6]),
        (km.Steps([0, 4, 8, math.inf], [1, 0.2, 0.8]), [4, 8]),
    ],
)
def test_a_factor_needs_no_jump_or_bump_declared(factor, dates):
    model = sir(over_time=factor)
    run = model.simulate(15)
    assert run.susceptible == approx(sir_ode(run.t, factor, dates=dates)[0], rel=1e-6)
    assert model.final_size().susceptible == approx(sir_ode([300], factor, dates=dates)[0, 0], rel=3e-8)
    fine = np.unique([*np.linspace(0, 15, 15_001), *np.linspace(2, 2.03, 3001), *(np.array(dates) - 1e-10)])
    s, i, *_ = sir_ode(fine, factor, dates=dates)
    assert run.peak().height == approx(max(2.5 * np.vectorize(factor, otypes=[float])(fine) * s * i), rel=1e-5)


def test_a_pathogen_with_vaccination_and_seasons_matches_its_ode():
    beta, shed, rate = np.array([0.02, 0.01]), np.array([1.0, 0.5]), np.array([0.05, 0])
    model = km.VirusShedding(
        UNIT, UNIT, beta, shed, SIZES, [1, 0], over_time=season, vaccination=rate, changes={5: [0.5, 1]}
    )

    def slope(t, y):
        new = season(t) * beta * ([0.5, 1] if t >= 5 else 1) * y[:2] * y[4]
        return [*(-new - rate * y[:2]), *(new - y[2:4]), shed @ y[2:4] - y[4], *new]

    run = model.simulate(30)
    exact = integrate(slope, [99, 200, 1, 0, 0, 0, 0], np.append(run.t, 500), [5])
    assert run.pathogen == approx(exact[:-1, 4], abs=1e-6 * exact[:, 4].max())
    assert model.final_size().attack_rate == approx((exact[-1, 5:] + [1, 0]) / SIZES, rel=1e-7)


def test_every_closed_model_takes_the_same_course():
    course = {"over_time": season, "vaccination": 0.03, "interventions": [km.Intervention(2, 5, 0.5)]}
    cases = sir_ode([200], lambda t: season(t) * (0.5 if 2 <= t < 5 else 1), lambda t: 0.03, [2, 5])[2, 0]
    for model in (
        sir(**course),
        km.Asymptomatic(UNIT, UNIT, 0.4, 2.5, infected=1e-3, **course),
        km.MultiGroup(UNIT, [[2.5]], [1], 1e-3, **course),
        km.RenewalSystem(UNIT, [[1]], 2.5, [1], 1e-3, **course),
    ):
        final = model.scaled_to(r0=1).scaled_to(r0=2.5).final_size()
        assert final.overall_attack_rate == approx(cases + 1e-3, rel=3e-8)
        assert (np.sum(final.susceptible), np.sum(final.vaccinated)) == (0, approx(0.999 - cases, rel=3e-8))


@pytest.mark.slow
def test_constant_factors_give_the_steady_answers():
    steady = sir(2.0)
    for factor in (0.8, lambda t: 0.8, km.Steps([0, math.inf], [0.8])):
        model = sir(over_time=factor, vaccination=lambda t: 0)
        assert model.final_size().attack_rate == approx(steady.final_size().attack_rate, rel=1e-8)
        assert model.effective_reproduction_number() == approx(steady.effective_reproduction_number())
        for method, order in SCHEMES[:3]:
            assert model.simulate(9, 0.05, method, order).susceptible == approx(
                steady.simulate(9, 0.05, method, order).susceptible, rel=1e-11
            )


@pytest.mark.filterwarnings("ignore:step=.* is too coarse")
@pytest.mark.parametrize(("method", "order"), SCHEMES)
@pytest.mark.parametrize("step", slow_after(2, [6, 0.7, 0.05]))
def test_schemes_stay_positive_conserve_people_and_end_at_their_final_size(method, order, step):
    model = pair(over_time=lambda t: 3 + 3 * np.cos(t) * np.exp(-t / 9), vaccination={"old": km.Steps([1, 4.4], [2])})
    run, final = model.simulate(400, step, method, order), model.final_size(step, method, order)
    assert run.susceptible.min() > 0
    assert min(values.min() for values in run.series.values()) >= 0
    assert run.susceptible + run.series["cases"] + run.vaccinated == approx(np.tile([99, 200], (len(run.t), 1)))
    assert final.susceptible == approx(run.susceptible[-1], rel=1e-7)
    assert final.vaccinated == approx(run.vaccinated[-1], rel=1e-7)
    assert run.effective_reproduction_number[0] == approx(model.effective_reproduction_number(step, method, order))


@pytest.mark.parametrize(("method", "order"), SCHEMES)
def test_the_error_of_a_fixed_step_is_honest_and_falls_at_its_order(method, order):
    def factor(t):
        return season(t) * (not 3.013 <= t < 4.013)

    model, errors = sir(over_time=factor, vaccination=lambda t: 0.01 * t), []
    for step in (0.02, 0.005):
        run = model.simulate(12, step, method, order)
        errors.append(np.abs(run.susceptible / sir_ode(run.t, factor, lambda t: 0.01 * t, [3.013, 4.013])[0] - 1).max())
        assert errors[-1] < 1.1 * run.error
    assert errors[0] / errors[1] > (10 if method == "gregory" else 3.5)


def test_a_pause_in_a_function_eliminates_as_one_in_changes_does():
    stopped = km.AgeOfInfection(kernels.Uniform(2, 7), 2.5e-6, 1e6, 10, changes={20: 0, 40: 1})
    for course in (
        {"over_time": lambda t: float(not 20 <= t < 40)},
        {"interventions": [km.Intervention(20, 40, 0)], "vaccination": km.Steps([50, 60], [0.001])},
    ):
        model = replace(stopped, changes=None, **course)
        assert model.final_size().attack_rate == approx(stopped.final_size().attack_rate, rel=1e-7)
        run = model.simulate(300)
        assert not run.incidence[run.t > 20].any()
        assert run.effective_reproduction_number[-1] > 2.4


def test_a_final_size_waits_for_a_late_second_wave():
    def factor(t):
        return 0.36 if t < 150 else 1

    assert sir(over_time=factor).final_size().attack_rate == approx(
        sir(changes={0: 0.36, 150: 1}).final_size().attack_rate, rel=1e-7
    )


def test_a_final_size_that_cannot_be_known_is_refused():
    with pytest.raises(km.ConvergenceError, match="cannot be shown to be over"):
        sir(0.5, over_time=lambda t: 1 + np.log1p(t) / 10).final_size(0.1)
    with pytest.raises(km.ConvergenceError, match="needs over_time at all later times"):
        sir(over_time=lambda t: 1 - t / 1000).final_size()
    with pytest.raises(km.ConvergenceError, match="neither ended nor reached everyone"):
        sir(vaccination=lambda t: 0.01 / (1 + t)).final_size()
    with pytest.raises(km.ModelError, match="set infected"):
        km.AgeOfInfection(UNIT, 2, vaccination=0.1).final_size()


def test_vaccination_alone_makes_no_cases():
    run = km.AgeOfInfection(UNIT, 2, population=100, vaccination=lambda t: t).simulate(3)
    assert run.vaccinated == approx(100 * -np.expm1(-(run.t**2) / 2))  # the solution of S' = -t S
    assert not run.series["cases"].any()
    assert not run.incidence.any()


def test_a_factor_for_a_group_acts_on_the_contacts_that_it_has():
    expected = pair(changes={2: CONTACTS * [[0.2], [1]]}).final_size().attack_rate
    for course in (
        {"changes": {2: [0.2, 1]}},
        {"changes": {2: {"old": 1, "young": 0.2}}},
        {"changes": pd.DataFrame({"old": [1], "young": [0.2]}, index=[2])},
        {"interventions": [km.Intervention(2, factor={"young": 0.4}), km.Intervention(2, factor=[0.5, 1])]},
    ):
        model = pickle.loads(pickle.dumps(pair(**course)))
        assert model.scaled_to(r0=1).scaled_to(r0=model.reproduction_number()).final_size().attack_rate == approx(
            expected
        )


def test_a_series_of_changes_is_its_dict():
    assert sir(changes=pd.Series([1, 0.4], index=[9, 3])).changes == {3: 0.4, 9: 1}


@pytest.mark.parametrize(
    ("course", "words"),
    [
        ({"changes": pd.Series([1, 0.5])}, "default index"),
        ({"changes": pd.Series([1, 0.5], index=[3, 3])}, "two changes"),
        ({"changes": pd.Series([1, np.nan], index=[3, 4])}, "change at 4"),
        ({"changes": pd.Series([0.5], index=pd.to_datetime(["2020-03-01"]))}, "time since the start"),
        ({"changes": {2: [[0.5], [1]]}}, "rows or on columns"),
        ({"changes": {2: {"young": 0.5}}}, "every group"),
        ({"interventions": [(1, 2, 0.5)]}, "list of Intervention"),
        ({"vaccination": [0.1, 0.2, 0.3]}, "each of 2 groups"),
        ({"vaccination": {"yung": 0.1}}, "yung"),
        ({"vaccination": -1}, "at least 0"),
        ({"over_time": lambda t: 1 - t / 2}, "over_time is -.* at time 2"),
        ({"vaccination": lambda t: 1 - t / 2}, "vaccination is -.* at time 2"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(course, words):
    with pytest.raises(km.ModelError, match=words):
        pair(**course).simulate(5)


def test_steps_that_leave_out_the_start_or_the_end_are_warned_of():
    with pytest.warns(UserWarning, match="0 before time 5"):
        sir(over_time=km.Steps([5, 9], [0.3]))
    with pytest.warns(UserWarning, match="0 from time 4"):
        final = sir(over_time=km.Steps([0, 4], [1])).final_size()
    assert final.susceptible == approx(sir_ode([4])[0, 0], rel=1e-7)


def test_each_group_has_its_own_peak():
    def slope(t, y):
        new = y[:2] * (CONTACTS @ (y[2:] / SIZES))
        return [*-new, *(new - y[2:])]

    t = np.linspace(0, 10, 100_001)
    infected = integrate(slope, [99, 200, 1, 0], t)[:, 2:]
    run = pair(still_infected=UNIT.survival).simulate(10)
    for (name, peak), curve in zip(run.peaks("prevalence").items(), infected.T, strict=True):
        assert (peak.time, peak.height) == (approx(t[curve.argmax()], abs=1e-3), approx(curve.max(), rel=1e-6))
        assert run.peak("prevalence", group=name) == peak
    with pytest.raises(km.ModelError, match="not by group"):
        sir().simulate(3).peak(group="young")


@pytest.mark.parametrize(
    "contacts", [[[2, 1, 0], [0.5, 1, 1], [0, 1, 0.3]], [[0.7, 0, 0], [1, 0, 0], [0, 2, 0]]], ids=["grows", "fades"]
)
def test_the_early_distribution_is_that_of_a_run(contacts):
    periods = [UNIT, kernels.Erlang(3, 2), kernels.Exponential(3)]
    model = km.MultiGroup(periods, contacts, [1e30, 2e30, 3e30], infected=[1, 0, 0])
    last = model.simulate(20, 0.01, order=6).incidence[-1]
    assert model.early_distribution().to_numpy() == approx(last / last.sum(), rel=1e-6)


def test_no_early_distribution_is_given_for_separate_equal_groups():
    with pytest.raises(km.ModelError, match="depends on the initial"):
        km.MultiGroup(UNIT, 2 * np.eye(2), SIZES).early_distribution()


def test_the_critical_share_immune_of_one_group():
    def model(share):
        return km.MultiGroup(UNIT, [[3, 1], [0.5, 0.5]], SIZES, immune=[share * 100, 0])

    # det(I - K) = 0 is 1 - 3 s = s (1 x 0.5) / (1 - 0.5), for the share s left susceptible.
    assert km.critical_value(model, 0, 1, of="R_effective") == approx(0.75)


@pytest.mark.parametrize("start", [3.3, 12.3, 27.3, 100.3])
@pytest.mark.parametrize("later", [0, 0.01])
@pytest.mark.slow
def test_a_short_campaign_given_as_a_function_is_in_the_final_size(start, later):
    def campaign(t):
        return np.where((t >= start) & (t < 1.003 * start), 1.0, 0.0) + np.where((t >= 500) & (t < 600), later, 0)

    final = sir(vaccination=campaign).final_size()
    left, _, _, vaccinated = sir_ode([700], rate=campaign, dates=[start, 1.003 * start, 500, 600])[:, 0]
    assert (final.susceptible, final.vaccinated) == approx((left, vaccinated), rel=1e-8)


def test_a_brief_closure_casts_no_doubt_on_the_peak_of_prevalence():
    run = sir(interventions=[km.Intervention(25.1, 25.1001, 0)], still_infected=UNIT.survival).simulate(30)
    assert run.peak("prevalence").height == approx(1 - (1 + math.log(2.5 * 0.999)) / 2.5, rel=1e-6)  # SIR's invariant
