"""People and flows in any age classes, at the reported times or at any other, each to the projection's accuracy."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError, warn
from kermack.compartments.projection.plan import Plan, distinct
from kermack.compartments.projection.refine import FAINT, Answer, Runs, relative
from kermack.compartments.projection.start import Start
from kermack.numerics.extrapolation import Arrays

_MOST_REPORTS = 2000  # arbitrary
_LEEWAY = 5.0  # a later question may have an estimate this many times the projection's
_KEPT = 8  # sets of runs for other times and ages (arbitrary)
_USELESS = 0.5  # a relative error at which nothing is known


class Counts:
    """Runs the projection, and runs it again for times and ages that the first runs did not report.

    Attributes:
        reports: The reported times, since the start.
        whole: The people in each compartment at those times.
    """

    def __init__(self, plan: Plan, start: Start, span: float, rtol: float) -> None:
        self.plan, self.start, self.rtol = plan, start, rtol
        steps = math.ceil((span - plan.close) / plan.step)
        least = math.ceil(steps / _MOST_REPORTS)
        stride = next((k for k in range(least, min(2 * least, least + 100)) if steps % k == 0), least)
        self.reports = np.append(plan.step * stride * np.arange(math.ceil(steps / stride)), span)
        self._runs = [Runs(plan, start, plan.step, self.reports, plan.classes)]
        self.sought = rtol
        self.whole = self._ask("people", np.array([0, plan.model.max_age]), None, None)
        self.error = self.whole.error + plan.ages.error
        self.sought = min(max(rtol, self.error), _LEEWAY * self.error)

    def people(self, edges: Array, elapsed: float | None = None, *, roughly: bool = False) -> Array:
        """(times, compartments, classes). `roughly` is for a picture: it never halves the step further."""
        return self._ask("people", edges, elapsed, None, roughly).values["people"]

    def flows(self, processes: Sequence[int], edges: Array, elapsed: float | None = None) -> Array:
        """(times, classes): the sum over these processes."""
        return self._ask("flows", edges, elapsed, list(processes)).values["flows"][:, 0]

    def prepare(self, edges: Array, elapsed: float | None = None) -> tuple[Runs, Callable[[Array], Array], slice]:
        """Runs that report these classes at this time, what sums their classes, and which of their reports to take."""
        plan = self.plan
        edges = np.minimum(edges, plan.model.max_age)
        reports, taken = self.reports, slice(None)
        if elapsed is not None:
            k = int(np.abs(reports - elapsed).argmin())
            reports, taken = (
                (reports, slice(k, k + 1)) if abs(reports[k] - elapsed) <= plan.close else (np.array([elapsed]), taken)
            )
        for runs in self._runs:
            grouped = runs.grouping(edges) if np.array_equal(runs.reports, reports) else None
            if grouped:
                return runs, grouped, taken
        classes = np.concatenate([plan.classes, edges])
        classes = distinct(classes[classes < plan.model.max_age - plan.close], plan.close)
        runs = Runs(plan, self.start, plan.step, reports, np.append(classes, plan.model.max_age))
        self._runs = [self._runs[0], *self._runs[1:][-_KEPT:], runs]
        return self.prepare(edges, elapsed)

    def _ask(
        self, name: str, edges: Array, elapsed: float | None, summed: list[int] | None, roughly: bool = False
    ) -> Answer:
        runs, grouped, taken = self.prepare(edges, elapsed)

        def question(seen: Arrays) -> Arrays:
            values, people = seen[name][taken], seen["people"][taken]
            if summed is not None:
                values = values[:, summed].sum(axis=1, keepdims=True)
            living = people.sum(axis=1, keepdims=True)
            weight = grouped(living) / np.maximum(living.sum(axis=2, keepdims=True), np.finfo(float).tiny)
            return {name: grouped(values), "floor": FAINT * weight * values.sum(axis=2, keepdims=True)}

        def distance(new: Arrays, old: Arrays) -> float:
            return relative(new[name], old[name], new["floor"])

        if roughly:
            return runs.answer(question, 0, distance, self.whole.step)
        answer = runs.answer(question, self.sought, distance)
        self._judge(answer, name if len(edges) == 2 and edges[0] == 0 else f"{name} by age")
        return answer

    def _judge(self, answer: Answer, what: str) -> None:
        if answer.error <= self.rtol:
            return
        message = (
            f"the projection's {what} reached a relative error of {answer.error:.1e}, and not rtol={self.rtol:g}, at "
            f"steps of {answer.step:.2g}. A shorter run may do better: errors grow quickly where epidemics are chaotic"
        )
        if not answer.error < max(_USELESS, self.rtol):
            raise ConvergenceError(message)
        warn(message)
