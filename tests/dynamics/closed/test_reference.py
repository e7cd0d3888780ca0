"""Values computed by other means: closed forms, ODE solves and direct sums, or published.

"Reference" marks a value that was computed by one of the first three, apart from this library. Equation and table
numbers are those of Pezzella's thesis.
"""

import numpy as np
import problems
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp

import kermack as km
from kermack import kernels

UNIT = kernels.Exponential(1)


def awkward(kernel, r0=2, **options):
    return km.AgeOfInfection(kernel, **({"beta": r0, "population": 1, "infected": 0.01} | options))


def test_runs_of_problem_2_23_match_the_exact_and_nsfd_values():
    """Reference values, of the model and of the NSFD recurrence."""
    model = problems.thesis_2_23()
    for run in (model.simulate(1, rtol=1e-9), model.simulate(1, 0.005, order=5)):
        assert (run.susceptible[-1], run.infectivity[-1]) == approx((5.8236827, 1.8703826), abs=1e-7)
        assert run.prevalence == approx(1.25 * run.infectivity, rel=1e-9)
    for step, values in {0.1: (6.234591499230, 1.543757521490), 0.01: (5.874466888933, 1.830900407939)}.items():
        run = model.simulate(1, step, "nsfd")
        assert (run.susceptible[-1], run.infectivity[-1]) == approx(values, rel=1e-12)
        assert run.prevalence == approx(1.25 * run.infectivity, rel=1e-12)


@pytest.mark.filterwarnings("ignore:step=.* is too coarse")
def test_nsfd_final_sizes_approach_the_exact_one():
    """Reference values for (2.24). The thesis prints the final sizes to 5 digits."""
    model = problems.thesis_2_24()
    sizes = [model.final_size(step, "nsfd").susceptible for step in (0.1, 0.01, 0.001, None)]
    assert sizes == approx([23211.43733, 18852.08804, 18434.87657, 18388.67635], abs=1e-5)
    assert model.reproduction_number() == approx(2.074387383822, rel=1e-12)
    assert model.reproduction_number(0.1, "nsfd") == approx(1.939604442753, rel=1e-12)
    rate, t = model.growth_rate(0.1, "nsfd"), 0.1 * np.arange(1, 200)
    assert 0.3 * model.infectivity(t) @ (1 + 0.1 * rate) ** (-t / 0.1) == approx(1, rel=1e-12)
    assert model.reproduction_number_from_growth(model.growth_rate()) == approx(2.074387383822, rel=1e-12)


def test_high_order_runs_match_the_exact_solutions():
    """Reference values for (3.18) and (3.19)."""
    assert problems.thesis_3_18().simulate(1, rtol=1e-11).susceptible[-1] == approx(89.17363450784, rel=1e-12)
    model = problems.thesis_3_19()
    run = model.simulate(80, 0.01, order=6)
    assert run.susceptible[[500, 1000, -1]] == approx([43600.0965459, 20982.4981068, 17171.2028381], rel=2e-11)
    assert model.final_size().susceptible == approx(17171.2028381, rel=1e-11)
    assert model.final_size().residual < 1e-14


@pytest.mark.parametrize(
    ("order", "step", "on_r0", "on_size"),
    [
        (2, 0.1, 8.33e-4, 2.10e-3),
        (2, 0.01, 8.33e-6, 2.10e-5),
        (2, 0.001, 8.33e-8, 2.10e-7),
        (3, 0.1, 7.89e-5, 1.99e-4),
        (3, 0.01, 8.29e-8, 2.09e-7),
        (3, 0.001, 8.33e-11, 2.10e-10),
        (4, 0.1, 7.13e-6, 1.80e-5),
        (4, 0.01, 7.83e-10, 1.98e-9),
    ],
)
def test_gregory_has_the_published_errors_in_r0_and_final_size(order, step, on_r0, on_size):
    """Published: Table 4."""
    model = problems.thesis_3_19()
    assert abs(model.reproduction_number(step, order=order) / 2 - 1) == approx(on_r0, rel=0.01, abs=0)
    for size in (
        model.simulate(80, step, order=order).susceptible[-1],
        model.final_size(step, order=order).susceptible,
    ):
        assert abs(size / model.final_size().susceptible - 1) == approx(on_size, rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("order", "errors"),
    [
        (2, (6.24e-3, 6.57e-5, 6.57e-7, 6.57e-9)),
        (3, (2.72e-3, 6.83e-6, 7.46e-9, 7.52e-12)),
        (4, (1.70e-3, 1.10e-6, 1.25e-10)),
    ],
)
@pytest.mark.filterwarnings("ignore:step=.* is too coarse")
def test_gregory_has_the_published_errors_with_three_groups(order, errors):
    """The errors are published, in Table 8. The final sizes of (5.24) are reference values."""
    model = problems.thesis_5_24()
    start = model.population - model.infected
    exact = model.final_size().susceptible / start
    assert exact == approx([0.91560891, 0.95687455, 0.97103899], abs=1e-8)
    for step, error in zip((1, 0.1, 0.01, 0.001), errors, strict=False):
        end = model.simulate(100, step, order=order).susceptible[-1] / start
        assert np.linalg.norm(end - exact) == approx(error, rel=0.01, abs=0)


def test_a_run_with_four_groups_matches_the_exact_solution():
    """Reference values for (5.23)."""
    run = problems.thesis_5_23().simulate(1, rtol=1e-9)
    assert run.susceptible[-1] / run.susceptible[0] == approx(
        [0.63715302, 0.40596397, 0.25866117, 0.16480674], abs=1e-8
    )


def test_influenza_in_italy_has_the_reference_r0_and_final_sizes():
    """Reference values from the inputs of Table 9."""
    model = km.cases.influenza_italy()
    assert model.reproduction_number() == approx(2.08614191398, rel=1e-11)
    for size in (model.final_size().susceptible, model.simulate(150, rtol=1e-8).susceptible[-1]):
        assert size / (0.99 * model.population) == approx(
            [0.12452431, 0.15476554, 0.30600003, 0.51307214, 0.66976397], abs=1e-8
        )
    shares = model.contacts / model.contacts.sum(axis=1, keepdims=True)
    rates = km.balanced_contacts(shares, model.population).sum(axis=1)
    assert rates * 2.557 / rates[0] == approx([2.557, 2.464, 1.589, 0.991, 0.631], rel=0.02)


@pytest.mark.filterwarnings("ignore:step=.* is too coarse")
def test_final_sizes_and_r0_of_the_extended_models():
    """Reference values for (6.21), (6.23), (6.25) and (6.27)."""
    model = problems.thesis_6_21()
    assert model.final_size().susceptible == approx(148.83049009, abs=1e-8)
    assert model.final_size(0.01, "nsfd").susceptible == approx(149.97314820, abs=1e-8)
    assert problems.thesis_6_23().reproduction_number() == approx(2.25685333543, rel=1e-11)
    model = problems.thesis_6_25()
    assert model.final_size().susceptible == approx([4.49524111, 1.90425892], abs=1e-8)
    assert model.final_size(1 / 8, "nsfd").susceptible == approx([6.93336561, 6.25006384], abs=1e-8)
    model = problems.thesis_6_27()
    assert model.final_size().susceptible == approx([9.50719414, 0.68016587], abs=1e-8)
    assert model.simulate(100, 1 / 8, "nsfd").susceptible[-1] == approx([14.79660119, 1.79233922], abs=1e-8)
    far = model.simulate(1e5, 1 / 8, "nsfd").susceptible[-1]
    assert model.final_size(1 / 8, "nsfd").susceptible == approx(far, rel=1e-3)


def test_asymptomatic_paths_add_up():
    """R0 is the reference value for (6.23), and 10 is its initial cases."""
    model = problems.thesis_6_23(lambda t: 0.9 / (1 + np.exp(3 - t)))
    run = model.simulate(30, 0.1, "nsfd")
    assert run.series["symptomatic_infectivity"] + run.series["asymptomatic_infectivity"] == approx(run.infectivity)
    assert run.series["symptomatic"] + run.series["asymptomatic"] == approx(run.prevalence)
    assert run.prevalence[0] == approx(10)
    constant = problems.thesis_6_23(lambda t: 0.783)
    assert constant.reproduction_number() == approx(2.25685333543, rel=1e-11)


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Gamma(0.5, 10),
        stats.gamma(0.5, scale=10),
        stats.chi2(1, scale=5),
        lambda t: np.exp(-t / 10) / np.sqrt(10 * np.pi * t),
    ],
)
@pytest.mark.slow
def test_a_density_that_is_infinite_at_zero(kernel):
    """S is a reference value. The growth rates are the closed form (R0^2 - 1) / 10."""
    run = awkward(kernel).simulate(15)
    assert run.susceptible[-1] == approx(0.516117, abs=1e-6)
    assert run.error <= 1e-6
    assert np.isfinite(run.incidence).all()
    assert (awkward(kernel).growth_rate(), awkward(kernel, 0.5).growth_rate()) == approx((0.3, -0.075), rel=1e-9)
    with pytest.raises(km.ModelError, match="infinite at age 0"):
        awkward(kernel).simulate(15, 0.1)


@pytest.mark.parametrize("kernel", [kernels.Uniform(2, 7), stats.uniform(2, 5), lambda t: 0.2 if 2 < t < 7 else 0])
def test_a_kernel_with_jumps(kernel):
    """Reference values."""
    assert awkward(kernel).simulate(25, rtol=1e-8).susceptible[-1] == approx(0.56106181, abs=1e-8)
    assert awkward(kernel).growth_rate() == approx(0.15992160003, rel=1e-10)


def test_sir_and_a_lockdown():
    """Reference values, for the equivalent SIR model."""
    kernel = kernels.Exponential(0.2)
    assert awkward(kernel).simulate(20, rtol=1e-8).susceptible[-1] == approx(0.56324367, abs=1e-8)
    assert awkward(kernel).final_size().attack_rate == approx(0.8002039677, abs=1e-10)
    model, exact = awkward(kernel, changes={10: 0.4, 40: 1}), [0.881358094980, 0.777029703218, 0.311193146665]
    assert [model.simulate(t, rtol=1e-10).susceptible[-1] for t in (10, 40, 100)] == approx(exact, rel=1e-10)
    assert model.simulate(100, 0.01).susceptible[[1000, 4000, -1]] == approx(exact, rel=1e-6)
    assert model.simulate(100, 100 / 7001).susceptible[-1] == approx(exact[2], rel=2e-6)
    assert model.simulate(100, 100 / 70001, "nsfd").susceptible[-1] == approx(exact[2], rel=2e-3)
    assert model.final_size().susceptible == approx(model.simulate(600, rtol=1e-9).susceptible[-1], rel=1e-8)


def test_final_sizes_near_and_below_threshold():
    """Two reference values, and then the closed forms 0 and seed / (1 - R0)."""
    assert awkward(UNIT, 0.8).final_size().attack_rate == approx(0.0450258861, abs=1e-10)
    assert awkward(UNIT, 1.000001, infected=0).final_size().attack_rate == approx(1.99999733e-6, rel=1e-8, abs=0)
    assert awkward(UNIT, 1, infected=0).final_size().attack_rate == 0
    assert awkward(UNIT, 0.5, infected=1e-200).final_size().attack_rate == approx(2e-200, rel=1e-12, abs=0)


@pytest.mark.filterwarnings("ignore:step=.* is too coarse")
def test_empty_separate_cyclic_and_vaccinated_groups():
    """The attack rates are reference values. The cycle's R0 is the cube root of 4 x 2 x 1."""
    expected = approx([0.76600734, 0.45763879], abs=1e-8)
    assert km.MultiGroup(UNIT, [[1, 1.5], [0.5, 0.5]], [1000, 3000]).final_size().attack_rate == expected
    empty = km.MultiGroup(UNIT, [[1, 1.5, 9], [0.5, 0.5, 9], [9, 9, 9]], [1000, 3000, 0])
    assert empty.final_size().attack_rate[:2] == expected
    assert empty.final_size().attack_rate[2] == 0
    apart = km.MultiGroup(UNIT, np.diag([2, 1.5]), [1, 1], [0.01, 0])
    assert apart.final_size().attack_rate == approx([0.8002039677, 0], abs=1e-10)
    assert not apart.simulate(50, 10).incidence[:, 1].any()
    cycle = km.MultiGroup(UNIT, [[0, 0, 4], [2, 0, 0], [0, 1, 0]], [1, 1, 1]).reproduction_number()
    assert type(cycle) is float
    assert cycle == approx(2, rel=1e-14)
    leaky = km.MultiGroup(UNIT, [[10]], [1], susceptibility=0.75)
    immune = km.MultiGroup(UNIT, [[10]], [1], immune=0.25)
    assert (leaky.final_size().attack_rate[0], immune.final_size().attack_rate[0]) == approx(
        (0.99944461, 0.74958346), abs=1e-8
    )
    assert (immune.reproduction_number(), immune.effective_reproduction_number()) == approx((10, 7.5))


def test_general_system_against_its_ode():
    mixing, beta, exposure, shedding = np.array([[1, 2], [0.5, 1]]), np.array([1e-3, 2e-3]), [1, 0.3], [0.2, 0.7]
    seir = kernels.PhaseType([0, 1], [[-2, 0], [2, -1]], [1, 0])
    later, date = np.array([[0.2, 0], [0.1, 1]]), np.pi
    model = km.RenewalSystem(
        seir, mixing, beta, [400, 600], [1, 0], [50, 0], exposure=exposure, shedding=shedding,
        decay=2 * kernels.Exponential(0.5), initial_pathogen=3, changes={date: later},
    )  # fmt: skip

    def slope(t, y, matrix):
        s, e, i, p = y[:2], y[2:4], y[4:6], y[6]
        new = beta * s * (matrix @ i + np.multiply(exposure, p))
        return [*-new, *(new - 2 * e), *(2 * e - i), shedding @ i - p / 2]

    y = [349, 600, 1, 0, 0, 0, 3]
    for span, matrix in (((0, date), mixing), ((date, 12), later)):
        y = solve_ivp(slope, span, y, "DOP853", rtol=1e-12, atol=1e-12, args=(matrix,)).y[:, -1]
    for run, tolerance in ((model.simulate(12, rtol=1e-8), 1e-7), (model.simulate(12, 0.002), 1e-5)):
        assert [*run.susceptible[-1], *run.infectivity[-1], run.pathogen[-1]] == approx(
            y[[0, 1, 4, 5, 6]], rel=tolerance
        )
        assert run.incidence[-1] == approx(-np.array(slope(12, y, later)[:2]), rel=tolerance)


def test_the_plain_trapezoidal_scheme_loses_positivity():
    model = problems.thesis_3_21()
    assert model.simulate(10, 0.5, "trapezoidal").susceptible.min() < 0
    with pytest.warns(km.ModelWarning, match="no real solution at t = 2"):
        assert problems.thesis_2_24(6e-5).simulate(5, 0.5, "trapezoidal").t[-1] == 1.5
    run = model.simulate(10, 0.5, order=2)
    assert run.susceptible.min() > 0
    assert np.all(np.diff(run.susceptible) <= 0)


def test_a_kernel_on_no_cycle_does_not_bound_the_growth_rate():
    """Closed form for an exponential kernel: r = (R0 - 1) / its mean."""
    contacts, slow = np.full((2, 2), 0.5), kernels.Exponential(0.1)
    models = [
        km.MultiGroup([UNIT, slow], contacts, [1, 1], susceptibility=[1, 0]),
        km.MultiGroup([UNIT, kernels.Lognormal(1, 1)], contacts, [1, 0]),
        km.RenewalSystem(UNIT, [[0.5]], 1, [1], decay=slow, exposure=1),
    ]
    for model in models:
        assert (model.growth_rate(), model.reproduction_number_from_growth(-0.5)) == approx((-0.5, 0.5))
        assert model.growth_rate(0.01) == approx(-0.5)
    assert awkward(stats.expon(scale=5), 0.01).growth_rate() == approx(-0.198)


@pytest.mark.parametrize("start", [2, np.pi])
def test_a_density_that_is_infinite_at_a_later_age(start):
    """The final size does not depend on the kernel, so it is the reference value of SIR."""
    model = awkward(stats.gamma(0.7, loc=start, scale=3))
    assert model.reproduction_number() == approx(2, rel=1e-12)
    assert model.simulate(200, rtol=1e-3).susceptible[-1] == approx(1 - 0.8002039677, rel=1e-3)


def test_a_critical_value_far_smaller_than_its_bracket():
    assert km.critical_value(lambda beta: km.AgeOfInfection(UNIT, beta, 8e9), 0, 1e3) * 8e9 == approx(1, rel=1e-10)


def test_a_node_does_not_depend_on_where_the_run_stops():
    model = awkward(kernels.Gamma(3, 2), changes={21: 0.1})
    assert model.simulate(21, 2).susceptible[-1] == model.simulate(30, 2).susceptible[11]
    assert model.simulate(21, 1, "nsfd").incidence[-1] == approx(model.simulate(30, 1, "nsfd").incidence[21], rel=1e-13)


def test_initial_infectivity_for_some_groups():
    def left(**seeds):
        return km.MultiGroup(UNIT, np.ones((2, 2)), [9, 9], [1, 0], groups=["a", "b"], **seeds).final_size().susceptible

    assert left(initial_infectivity={"a": UNIT}) == approx(left())
    assert left(initial_infectivity=[UNIT, 0]) == approx(left())
