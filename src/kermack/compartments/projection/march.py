"""One run at one step: the cohorts, their march through time, and what is seen of them.

Cohorts are cut so that, at the end of every step, none lies across an age at which a rate jumps, a dose is given, a
campaign ends or a count is asked for. Steps end on every date. So no jump is ever smeared, on or off the grid.
"""

import math

import numpy as np

from kermack._checks import Array
from kermack._errors import ModelError
from kermack._progress import chunks
from kermack.compartments.processes import Campaign, Dose, time_factor
from kermack.compartments.projection.kernel import Ints, advance, observe
from kermack.compartments.projection.plan import Plan, distinct, offsets
from kermack.compartments.projection.start import Start
from kermack.compartments.projection.tables import tabulate
from kermack.core.over_time import factor_at
from kermack.numerics.budget import most_steps
from kermack.numerics.extrapolation import Arrays
from kermack.quadrature.chebyshev import gauss, spread

_WORK_IN_CHUNK = 3e6  # substeps of one cohort: some hundredths of a second
_OVERHEAD = 60  # what a substep costs in itself, in cohorts


def size_of(plan: Plan, step: float, span: float, oldest: float) -> tuple[float, float]:
    """Roughly, the cohorts that a run holds, and its work in substeps of one cohort."""
    per_time = len(offsets(plan.jumps, step, plan.close)) / step
    return (span + oldest) * per_time, (oldest * per_time + _OVERHEAD) * plan.substeps * span / step


def most_cohorts(plan: Plan) -> int:
    """How many fit in memory. Each takes what a step of a few history sums does."""
    return most_steps(2 + (len(plan.model.compartments) + sum(force.degree for force in plan.forces)) // 3)


def require_room(plan: Plan, step: float, span: float, oldest: float) -> None:
    cohorts = size_of(plan, step, span, oldest)[0]
    if cohorts > most_cohorts(plan):
        raise ModelError(
            f"this projection needs steps of {step:.2g}, so {cohorts:.3g} cohorts, and only about "
            f"{most_cohorts(plan):,} fit in memory. Use an earlier t_end, and check the units of the fastest rate."
        )


def last_age(plan: Plan, classes: Array) -> float:
    """The age up to which cohorts are kept apart."""
    if not plan.ages.is_open:
        return plan.model.max_age
    return float(max(plan.jumps[-1], classes[np.isfinite(classes)].max()))


class March:
    """A run that counts people in the age `classes` at the `reports`, which are times since the start."""

    def __init__(self, plan: Plan, start: Start, step: float, reports: Array, classes: Array) -> None:
        self.plan, self.model, self.reports, self.classes = plan, plan.model, reports, classes
        span, oldest, close = float(reports[-1]), last_age(plan, classes), plan.close
        self.oldest = oldest
        require_room(plan, step, span, oldest)
        dates = plan.dates[plan.dates <= span + close]
        self.times = distinct(np.concatenate([np.arange(0, span, step), reports, dates]).clip(0, span), close)
        self.marks = np.append(distinct(np.concatenate([plan.jumps, *self._force_edges(), [oldest]]), close), math.inf)

        # A cohort is known by its age at the start, which is negative for those born later.
        jumps = np.append(plan.jumps, oldest)
        whole = step * np.arange(-math.ceil(span / step) - 1, math.ceil(oldest / step) + 1)
        lattice = np.add.outer(whole, offsets(jumps, step, close)).ravel()
        cuts = [lattice, start.resolved(oldest)[1], np.subtract.outer(jumps, np.append(dates, span)).ravel()]
        cuts.append(np.subtract.outer(classes, reports).ravel())
        cuts += [np.array(campaign.ages) - date for date, campaign in self._campaigns()]
        self.edges = _between(np.concatenate(cuts), -span, oldest, close)
        self.middles = np.append((self.edges[:-1] + self.edges[1:]) / 2, oldest)
        self.tables = tabulate(plan, _between(lattice, 0, oldest, close), self.marks)

        born = int(np.searchsorted(self.edges, -close))
        self.y = np.zeros((len(self.model.compartments) + 1, len(self.middles)))
        people = start.cohorts(np.append(0, self.edges[born + 1 :]), oldest, plan.ages.is_open)
        self.y[:-1, born : born + people.shape[1]] = people
        nodes, weights = gauss(2)
        births = factor_at("births", self.model.births, plan.t_start - spread(self.edges[: born + 1], nodes))
        self.newborns = births @ weights * np.diff(self.edges[: born + 1])

        self.width = int(np.ptp(self._places(self.times, self.marks[[0, -1]]), axis=1).max())
        size = len(self.tables.mixing)
        self.local = np.repeat(self.tables.rows[:, :1], self.width, axis=1)
        self.amplitudes = np.zeros(size)
        trial, cell = np.zeros((len(self.y), self.width)), np.zeros(self.width, dtype=np.int64)
        self.work = (self.local, trial, cell, np.zeros(2 * size), self.amplitudes, np.zeros(size))
        self.coverages = np.array([p.coverage if isinstance(p, Dose) else 1.0 for p in self.model.processes] + [1.0])

    def run(self) -> Arrays:
        """By report: `people` (compartment, class), `flows` (process, class) and the `amplitudes` of the forces."""
        plan, times, count = self.plan, self.times, len(self.reports)
        seen = {
            "people": np.zeros((count, len(self.y) - 1, len(self.classes) - 1)),
            "flows": np.zeros((count, len(self.coverages), len(self.classes) - 1)),
            "amplitudes": np.zeros((count, len(self.amplitudes))),
        }
        reports = {int(n): k for k, n in enumerate(np.searchsorted(times, self.reports - plan.close))}
        campaigns: dict[int, list[Campaign]] = {}
        for date, campaign in self._campaigns():
            campaigns.setdefault(int(np.searchsorted(times, date - plan.close)), []).append(campaign)
        stops = np.array(sorted({*reports, *campaigns}))
        limits = self._places(self.reports, self.classes)
        below_doses = np.zeros((count, len(self.y) - 1, len(self.marks)))
        dose_marks = sorted(set(self.tables.jumps[:, 3].tolist()) - {0})
        forwards = np.arange(len(self.tables.moves))
        orders, fractions = np.append(forwards, forwards[::-1]), (np.arange(plan.substeps) + 0.5) / plan.substeps

        steps = max(int(_WORK_IN_CHUNK / (self.width + _OVERHEAD) / plan.substeps), 1)
        for first, last in chunks(max(len(times) - 1, 1), steps):
            elapsed = times[first : last + 1]
            places = self._places(elapsed, self.marks)
            factors = self._factors(spread(elapsed, fractions))
            chances = self._factors((elapsed[:-1] + elapsed[1:]) / 2) * self.coverages

            def go(
                a: int, b: int, chunk: tuple[Array, Ints, Array, Array] = (elapsed, places, factors, chances)
            ) -> None:
                when = (chunk[0][a : b + 1], chunk[1][a : b + 1], chunk[2][a:b], chunk[3][a:b])
                advance(self.tables, self.y, self.middles, self.newborns, *when, orders, self.work)

            done = 0
            for stop in stops[(stops >= first + (first > 0)) & (stops <= last)].tolist():
                go(done, stop - first)
                done = stop - first
                for campaign in campaigns.get(stop, ()):
                    self._hold(campaign, elapsed[done])
                    go(done, done)
                if stop in reports:
                    k = reports[stop]
                    observe(
                        self.tables, self.y, self.local, places[done, 0], limits[k], seen["people"][k], seen["flows"][k]
                    )
                    seen["amplitudes"][k] = self.amplitudes
                    for mark in dose_marks:
                        below_doses[k, :, mark] = self._density_below(places[done, 0], places[done, mark])
            go(done, len(elapsed) - 1)
        self._finish_flows(seen, below_doses)
        return seen

    def _force_edges(self) -> list[Array]:
        return [force.edges[force.edges < self.oldest] for force in self.plan.forces]

    def _campaigns(self) -> list[tuple[float, Campaign]]:
        held = [(date - self.plan.t_start, p) for p in self.model.each(Campaign) for date in p.date]
        return [(date, p) for date, p in held if -self.plan.close <= date <= self.reports[-1] + self.plan.close]

    def _places(self, elapsed: Array, ages: Array) -> Ints:
        """(times, ages): the first cohort at or above each age. The open class is the last before an infinite one."""
        places = np.searchsorted(self.middles[:-1], np.minimum(ages, self.oldest) - elapsed[:, None])
        return places + (np.isinf(ages) & self.plan.ages.is_open)

    def _factors(self, elapsed: Array) -> Array:
        """Along a new last axis: each process's `over_time`, and 1 for mortality."""
        times, factors = self.plan.t_start + elapsed, np.ones((*elapsed.shape, len(self.coverages)))
        for number, process in enumerate(self.model.processes):
            if getattr(process, "over_time", None) is not None and times.size:
                factors[..., number] = time_factor(process, times, self.model.largest_chance(process))
        return factors

    def _hold(self, campaign: Campaign, elapsed: float) -> None:
        reached = self.y[:, slice(*self._places(np.array([elapsed]), np.array(campaign.ages))[0])]
        source, target = self.model.number_of(campaign.source), self.model.number_of(campaign.target)
        reached[target] += campaign.coverage * reached[source]
        reached[source] *= 1 - campaign.coverage

    def _density_below(self, youngest: int, place: int) -> Array:
        """The densities just below an age, from the two cohorts there. The older counts alone across a jump."""
        first = max(place - 2, youngest)
        widths = np.diff(self.edges[first : place + 1])
        densities = self.y[:-1, first:place] / widths
        near, change = densities[:, -1], densities[:, -1] - densities[:, 0]
        return np.maximum(near + change * widths[-1] / widths.sum(), 0)

    def _finish_flows(self, seen: Arrays, arriving: Array) -> None:
        """Apply `over_time`, and add those whom doses and inheritance move."""
        factors = self._factors(self.reports) * self.coverages
        seen["flows"] *= factors[..., None]
        arriving[:, 0, 0] = factor_at("births", self.model.births, self.plan.t_start + self.reports)
        for process, source, target, mark, amplitude in self.tables.jumps:
            chance = np.minimum(factors[:, process] * (seen["amplitudes"][:, amplitude] if amplitude >= 0 else 1), 1)
            moved = chance * arriving[:, source, mark]
            arriving[:, target, mark] += moved
            arriving[:, source, mark] *= 1 - chance
            where = np.searchsorted(self.classes, self.marks[mark] + self.plan.close) - 1
            if 0 <= where < len(self.classes) - 1:
                seen["flows"][:, process, where] = moved


def _between(cuts: Array, lo: float, hi: float, close: float) -> Array:
    return distinct(np.append(cuts[(cuts > lo + close) & (cuts < hi - close)], [lo, hi]), close)
