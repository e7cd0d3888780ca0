"""Richardson extrapolation of runs at ever shorter steps, for whatever is asked of a projection.

Each question has its own tableau and its own estimate, and halves the step further if it needs to. Runs are kept, so
most questions need no new one. The answer to a question does not depend on those that came before it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kermack._checks import Array
from kermack.compartments.projection.march import March, last_age, most_cohorts, require_room, size_of
from kermack.compartments.projection.plan import Plan
from kermack.compartments.projection.start import Start
from kermack.numerics.extrapolation import Arrays, Richardson

_POWERS = (2, 4)  # the splitting is symmetric
_POWERS_WITH_FEEDBACK = (2, 3, 4)  # but the explicit midpoint rule is not
_MOST_WORK = 2e9  # substeps of one cohort in one run: about half a minute (arbitrary)
_TINY = 1e-290  # below this, digits are lost to underflow
_ROUNDING = 4e-16  # of one substep. It adds up like a random walk at best, and in proportion at worst
FAINT = 0.01  # a class's share is judged against this much of the share at all ages, if that is more (arbitrary)

Question = Callable[[Arrays], Arrays]


@dataclass(frozen=True)
class Answer:
    values: Arrays
    error: float
    step: float  # the shortest


@dataclass(eq=False)
class Runs:
    """The runs at `step`, half of it, and so on, that report at the same times and in the same age classes."""

    plan: Plan
    start: Start
    step: float
    reports: Array
    classes: Array
    _done: list[Arrays] = field(default_factory=list)

    def answer(
        self, question: Question, rtol: float, distance: Callable[[Arrays, Arrays], float], shortest: float = 0.0
    ) -> Answer:
        """Extrapolate `question` of each run until the estimate meets `rtol`, or the next run would cost too much."""
        plan, span, oldest = self.plan, float(self.reports[-1]), last_age(self.plan, self.classes)
        require_room(plan, self.step / 4, span, oldest)
        symmetric = not any(force.process.target in other.process.by for force in plan.forces for other in plan.forces)
        tableau = Richardson(_POWERS if symmetric else _POWERS_WITH_FEEDBACK, distance)
        level = 0
        while True:
            step = self.step / 2**level
            if level == len(self._done):
                self._done.append(March(plan, self.start, step, self.reports, self.classes).run())
            tableau.add(question(self._done[level]))
            level += 1
            rounding = _ROUNDING * plan.substeps * span / step
            cohorts, work = size_of(plan, step / 2, span, oldest)
            too_dear = level >= 3 and (step <= shortest or work > _MOST_WORK or cohorts > most_cohorts(plan))
            if tableau.error <= max(rtol - rounding, rounding) or too_dear:
                values = {name: _not_negative(name, x, tableau.finest[name]) for name, x in tableau.best.items()}
                return Answer(values, tableau.error + rounding, step)

    def grouping(self, edges: Array) -> Callable[[Array], Array] | None:
        """What adds up the classes, along the last axis, into those between `edges`. None if they do not fit."""
        places = np.searchsorted(self.classes, edges - self.plan.close)
        if places[-1] >= len(self.classes) or np.any(self.classes[places] > edges + self.plan.close):
            return None
        number = np.arange(len(self.classes) - 1)[:, None]
        members = ((places[:-1] <= number) & (number < places[1:])).astype(float)
        return lambda values: (values.reshape(-1, len(members)) @ members).reshape(*values.shape[:-1], -1)


def relative(new: Array, old: Array, floor: Array | float = 0.0) -> float:
    """The largest difference, relative to the new value or to the floor."""
    largest = float(np.max(np.abs(new - old) / np.maximum(np.abs(new), np.maximum(floor, _TINY)), initial=0))
    return math.inf if math.isnan(largest) else largest


def _not_negative(name: str, best: Array, finest: Array) -> Array:
    """The finest run stands in where extrapolation overshoots 0. The living of each class keep their number."""
    if name == "amplitudes" or best.min(initial=0) >= 0:
        return best
    values = np.where(best < 0, finest, best)
    if name != "people":
        return values
    living, total = best.sum(axis=1, keepdims=True), values.sum(axis=1, keepdims=True)
    return values * np.divide(living, total, out=np.ones_like(total), where=(living > 0) & (total > 0))
