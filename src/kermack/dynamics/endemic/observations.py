"""The counts and the serology that an open renewal model predicts."""

import math
from typing import Any

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError, ModelError, unknown
from kermack.core.contract import Mismatch
from kermack.core.over_time import constant, varies
from kermack.core.reports import Reports, exponential_rate, extrapolated
from kermack.dynamics.endemic import refine, steady
from kermack.dynamics.endemic.cells import moments
from kermack.dynamics.endemic.checks import lost_to_underflow
from kermack.dynamics.endemic.first_grid import first_grid
from kermack.dynamics.endemic.on_grid import Problem
from kermack.dynamics.endemic.system import Start, System
from kermack.kernels.base import Kernel
from kermack.kernels.distributions import Exponential
from kermack.kernels.function import as_kernel
from kermack.numerics.budget import most_steps
from kermack.quadrature.history import convolve
from kermack.quadrature.history_plan import padded

_MOST_STEPS, _MOST_STEPS_IN_PYTHON = 4_000_000, 500_000  # which take a second or two


def counts(system: System, start: Start, reports: Reports) -> Array:
    """The new cases, or the number infected."""
    reports.refuse_start("its initial numbers")
    shares = reports.shares(())
    infected = None if reports.observe == "cases" else _still_infected(system, start, reports)
    steps, dates = first_grid(system, reports.end)
    kernels = [*system.kernels, *filter(None, [reports.delay, infected])]
    ages = sorted({age for kernel in kernels for age in kernel.breakpoints})
    first = reports.cells_per_count(reports.end / steps, [*dates.tolist(), *ages])
    problem = Problem(system, start, dates)

    def run(parts: int) -> Array | None:
        cells = first * parts
        step, count = reports.spacing / cells, reports.count * cells
        solution = problem.solve(step, count)
        if solution is None:
            return None
        if parts > 1:
            t = step * np.arange(0, count + 1, parts)
            series = problem.series(solution, t, parts)
            if fault := lost_to_underflow(system, t, series):
                raise ConvergenceError(fault)
            system.response.validate(float(series["force"].max()))
        if infected is None:
            return reports.reported(shares * solution.cases, step)
        masses = moments(infected, step, padded(count), system.mortality).masses
        later = convolve([masses / step], solution.cases[None])
        initial = start.cases * infected._density(reports.times) * np.exp(-system.mortality * reports.times)
        return shares * (later[:, cells - 1 :: cells] + initial)

    patience = _MOST_STEPS_IN_PYTHON if system.response.alpha is None else _MOST_STEPS
    most = min(most_steps(6), patience)
    return extrapolated(run, lambda parts: reports.count * first * parts / most, refine._powers(system), reports.rtol)


def _still_infected(system: System, start: Start, reports: Reports) -> Kernel:
    """The share of surviving cases who are counted, by age of infection."""
    if not callable(reports.observe) and reports.observe != "prevalence":
        raise Mismatch(str(unknown("series to observe:", reports.observe, ["cases", "prevalence"])))
    reports.refuse_delay()
    if start.force is not None:
        raise Mismatch('with initial_force the number infected at time 0 is unknown: observe "cases"')
    if callable(reports.observe):
        return as_kernel("observe", reports.observe)
    rate = exponential_rate(system.infectivity)
    if rate is None:
        raise Mismatch(
            'observe="prevalence" needs to know how long cases stay infected, and only an exponential infectivity is '
            "read as that of the SIR model. Give as observe= the share still infected by age of infection, such as "
            "k.survival for a period of density k"
        )
    return Exponential(rate) / rate


def seroprevalence(system: System, observe: Any, lower: Array, upper: Array) -> Array:
    """The share ever infected at the steady state. The force is the same at all ages, and lives are exponential."""
    remedy = "For serology, write it as a CompartmentModel and name the compartments that test positive"
    if observe is not None:
        raise Mismatch(f"this model has no compartments to observe: all who were ever infected test positive. {remedy}")
    if not system.mortality:
        raise Mismatch("serology is by age, which needs births and deaths: give the model mortality=")
    if system.immunity._terms or system.vaccination or system.vaccinated_births:
        raise Mismatch(f"with waning immunity or a vaccine, this model does not say who tests positive. {remedy}")
    if varies(system.over_time):
        raise Mismatch("serology is held against a steady state, but over_time varies: fit model.frozen(t)")
    state = steady.equilibria(system, None).endemic
    if state is None:
        return np.zeros(len(lower))
    force = constant(system.over_time) * state.force * system.response.beta(state.information)
    if not 0 <= force < math.inf:
        raise ModelError(f"the endemic force of infection is {force:g}")
    mu, widths = system.mortality, upper - lower
    spans = np.where(widths > 0, widths, 1)
    within = mu / (mu + force) * np.expm1(-(mu + force) * spans) / np.expm1(-mu * spans)
    return -np.expm1(-force * lower + np.log(np.where(widths > 0, np.minimum(within, 1), 1)))
