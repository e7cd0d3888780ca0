"""The endemic model in which people respond to news of the infection."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from kermack import _checks as check
from kermack._errors import ModelError, choice
from kermack.core.contract import Measure, Question
from kermack.dynamics.endemic import march, questions
from kermack.dynamics.endemic.base import OpenModel, require_functions
from kermack.dynamics.endemic.equilibria import Equilibria, State
from kermack.dynamics.endemic.results import EndemicRun
from kermack.dynamics.endemic.system import Start
from kermack.dynamics.endemic.transforms import total_variation
from kermack.dynamics.step_check import warn_if_step_distorts

__all__ = ["Behavioural", "EndemicRun", "Equilibria", "State"]

_METHODS = ("nsfd", "euler-trapezoidal", "trapezoidal")


@dataclass(frozen=True, eq=False)
class Behavioural(OpenModel):
    """The model of Buonomo, Messina, Panico and Vecchio.

        S' = mu (N - S) - beta(M) S F,     F = F_0 + (exp(-mu t) A) * (beta(M) S F),     M = M_0 + K * g(F)

    Methods that take a `step` describe the non-standard scheme at that step, and without one the continuous model.

    Args:
        infectivity: A. The model applies exp(-mu t) itself, and only the product must be integrable.
        memory: K, of mass 1. `Dirac()` is a memory of the present alone.
        population: N.
        mortality: mu, which is also the birth rate.
        susceptible: S(0); by default N.
        inhibition: beta(M), which is 1 at 0 and does not rise; by default 1.
        message: g(F), which is 0 at 0 and does not fall; by default F.
        initial_force: F_0(t); by default mu (N - S(0)) exp(-mu t) A(t).
        initial_information: M_0(t); by default g(F(0)) K(t).

    >>> import kermack as km
    >>> model = km.Behavioural(
    ...     km.kernels.Trapezoid(4, 7, 11, 14), km.kernels.Erlang(2, 1 / 30), population=5e7,
    ...     mortality=1 / (75 * 365), susceptible=3.5e7, inhibition=km.Reciprocal(5e4),
    ... ).scaled_to(r0=3.3)
    >>> model.stability()
    Stability(endemic equilibrium is unstable; growth rate 0.00174414, period 194.574)
    """

    kind = "a Behavioural model"

    infectivity: Any
    memory: Any
    population: float
    mortality: float
    susceptible: float | None = None
    inhibition: Callable[..., Any] | None = None
    message: Callable[..., Any] | None = None
    _: KW_ONLY
    initial_force: Callable[..., Any] | None = None
    initial_information: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check.store(self, mortality=check.positive("mortality", self.mortality))
        self._assemble(self.memory)
        check.store(self, memory=self._system.memory)
        if self.susceptible is not None:
            check.store(self, susceptible=check.number("susceptible", self.susceptible, high=self.population))
        require_functions(initial_force=self.initial_force, initial_information=self.initial_information)

    def reproduction_number(self, step: float | None = None) -> float:
        """R0 = N INT exp(-mu t) A, or the scheme's R0(h)."""
        return self._number(step)

    def _scaled(self, factor: float) -> Self:
        return replace(self, infectivity=factor * self.infectivity)

    def invariant_region(self, step: float | None = None) -> State:
        """Upper bounds that S, F and M never cross, with the default initial terms.

        F_max = mu R0 + N INT |d/dt exp(-mu t) A| and M_max = g(F_max). The scheme adds mu R0(h) to the first
        and g of the result to the second. Where an initial term is too large for that, the bound is raised.
        """
        g, mu, memory = self._system.response.g, self.mortality, self.memory
        missing = 0.0 if self.susceptible is None else self.population - self.susceptible
        force = mu * self.reproduction_number()
        force += (self.population + max(mu - 1, 0) * missing) * total_variation(
            self._system.infectivity, self._system.discount
        )
        if force == math.inf:
            return State(self.population, force, force)
        t = np.append(0, memory._profile.t)
        first_message = g(mu * missing * float(self._system.infectivity(0)))
        first = first_message * memory(t) if first_message else np.zeros(len(t))
        if step is None:
            return State(self.population, force, max(g(force), float(np.max(first + g(force) * memory.cumulative(t)))))
        warn_if_step_distorts(self.reproduction_number(), self.reproduction_number(step), step)
        stepped = force + mu * self.reproduction_number(step)
        return State(self.population, stepped, max(g(force), float(first.max())) + g(stepped))

    def simulate(
        self, t_end: float, step: float = march.STEP, method: str = march.METHOD, *, rtol: float | None = None
    ) -> EndemicRun:
        """Run the first-order scheme, which is positive and bounded at every step; or reach a tolerance.

        Args:
            t_end: At a step, the run stops at the first node from here on.
            step: The step.
            method: "nsfd"; or, for comparison only, "euler-trapezoidal" or "trapezoidal", which lose positivity,
                and stop early, with a warning, if their equations have no solution.
            rtol: In place of a step, the relative error to which the continuous model is solved.

        >>> import kermack as km
        >>> round(float(km.cases.sars().simulate(365, step=1).susceptible[-1]), 2)
        34937297.03
        """
        choice("method", method, _METHODS)
        # The default step is told by identity, so that a 0.1 of the user's own is refused as any other step is.
        if rtol is not None and (step is not march.STEP or method != march.METHOD):
            raise ModelError("rtol chooses its own steps and method: give either rtol, or a step and a method")
        start = self._start()
        remedy = "give susceptible= below the population, or initial_force="
        if rtol is not None:
            return self._run_to_tolerance(start, t_end, rtol, remedy)
        return self._run_at_step(start, t_end, step, method, remedy)

    def _start(self) -> Start:
        susceptible = self.population if self.susceptible is None else self.susceptible
        cases = self.mortality * (self.population - susceptible)
        return Start(susceptible, cases, self.initial_force, self.initial_information, informed=True)

    def questions(self) -> dict[str, Question]:
        return questions.behavioural_questions(self)

    def measures(self) -> dict[str, Measure]:
        return questions.behavioural_measures(self)
