"""Counts over time, from runs of a projection at halved steps.

Flows are summed by the midpoint rule, on cells of two steps that are cut at every date. Its error has the same powers
of the step as that of the march, so one extrapolation removes both.

Invariant: a step is never longer than half a count, so halving it shortens every step of the march.
"""

import math
from dataclasses import replace

import numpy as np

from kermack._checks import Array
from kermack._errors import ModelError, warn
from kermack.compartments.description import Description
from kermack.compartments.profile import AgeProfile
from kermack.compartments.projection.march import March, last_age, most_cohorts, size_of
from kermack.compartments.projection.plan import Plan, distinct, make_plan, offsets
from kermack.compartments.projection.start import Start, read_start
from kermack.core.contract import Mismatch
from kermack.core.over_time import varies
from kermack.core.reports import ENOUGH, Reports, extrapolated

_MOST_WORK = 2e9  # substeps of one cohort in one run: about half a minute (arbitrary)
_WORK_OF_A_REPORT = 2000  # in those substeps, as measured
_FEWEST_CELLS = 4  # a parabola needs three


def reported(model: Description, reports: Reports, what: str, chosen: list[int], spans: Array, shares: Array) -> Array:
    """(counts, series): the `shares` of the "flows" or "people" of these numbers, in the age classes `spans`."""
    start = _start(model, reports)
    if reports.start is None and not model.changing:
        return _steady(start.profile, reports, what, chosen, spans, shares)
    plan = _fitted_to(make_plan(model, 0.0, reports.end, min(reports.rtol, ENOUGH), start.profile.count()), reports)
    classes = np.append(distinct(np.append(spans[spans < model.max_age - plan.close], 0), plan.close), model.max_age)
    lower = classes[:-1] + plan.close
    shares = shares @ ((spans[:, :1] <= lower) & (lower < spans[:, 1:]))

    def seen(step: float, times: Array) -> Array:
        return shares @ March(plan, start, step, times, classes).run()[what][:, chosen].sum(axis=1).T

    def run(parts: int) -> Array:
        step = plan.step / parts
        if what == "people":
            return seen(step, reports.times)
        cell = 2 * step
        grid = cell * np.arange(math.ceil((reports.end - plan.close) / cell) + 1)
        edges = distinct(np.concatenate([grid, plan.dates]), plan.close)
        middles = (edges[:-1] + edges[1:]) / 2
        firsts = np.searchsorted(middles, grid[:-1])
        return reports.reported(np.add.reduceat(seen(step, middles) * np.diff(edges), firsts, axis=1), cell)

    def work(parts: int) -> float:
        cohorts, substeps = size_of(plan, plan.step / parts, reports.end, last_age(plan, classes))
        substeps += _WORK_OF_A_REPORT * reports.end / plan.step * parts
        return math.inf if cohorts > most_cohorts(plan) else substeps / _MOST_WORK

    return extrapolated(run, work, (2, 3, 4) if plan.feeds_back else (2, 4, 6), reports.rtol)


def _start(model: Description, reports: Reports) -> Start:
    if reports.start is None and (
        varies(model.births) or any(varies(getattr(p, "over_time", 1)) for p in model.processes)
    ):
        raise Mismatch(
            f"say with initial= where the population begins, since these change in time: {', '.join(model.changing)}. "
            f"Give a state, shares such as {{{model.infected[0]!r}: 1e-4}}, or a function that gives either"
        )
    try:
        start = read_start(model, reports.start, 0.0)
    except ModelError as error:
        names = reports.start.keys() if hasattr(reports.start, "keys") else None
        is_of_point = reports.start is None or (names is not None and set(names) <= set(model.compartments))
        raise (ModelError if is_of_point else Mismatch)(f"initial, the starting state: {error}") from None
    is_state = isinstance(reports.start, AgeProfile) or (reports.start is None and model.changing)
    if is_state and reports.delay is not None and start.profile.prevalence > 0:
        warn(
            "only those infected after time 0 pass through the delay, so the first expected counts lack the reports "
            "of earlier infections. Begin the counts with enough missing values to cover the delay"
        )
    return start


def _steady(state: AgeProfile, reports: Reports, what: str, chosen: list[int], spans: Array, shares: Array) -> Array:
    """At a state that has always been the same, so that a delay changes nothing."""
    if what == "people":
        values = [state.count([state.compartments[c] for c in chosen], span) for span in spans]
    else:
        names = [state._model.processes[number].name for number in chosen]
        values = [reports.spacing * sum(state.flow(name, span) for name in names) for span in spans]
    return np.tile(shares @ values, (reports.count, 1))


def _fitted_to(plan: Plan, reports: Reports) -> Plan:
    """With a step that divides the counts, unless that would cut the cohorts more often."""
    longest = min(plan.step, reports.spacing / 2, reports.end / (2 * _FEWEST_CELLS))
    delays = reports.delay.breakpoints if reports.delay else ()
    step = reports.spacing / reports.cells_per_count(2 * longest, [*plan.dates.tolist(), *delays]) / 2
    if len(offsets(plan.jumps, step, plan.close)) > len(offsets(plan.jumps, plan.step, plan.close)):
        step = plan.step / 2 ** math.ceil(math.log2(plan.step / longest))
    return replace(plan, step=step, substeps=2 * math.ceil(plan.substeps * step / plan.step / 2))
