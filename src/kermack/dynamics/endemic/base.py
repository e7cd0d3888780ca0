"""What `Endemic` and `Behavioural` do alike: check their common arguments, and answer from a `System`."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from kermack import _checks as check
from kermack._errors import ModelError, warn
from kermack.core.contract import Model, Observations
from kermack.core.over_time import varies
from kermack.core.scaling import Scalable
from kermack.core.stability import Stability
from kermack.dynamics.endemic import at_step, observations, refine, steady
from kermack.dynamics.endemic.equilibria import Equilibria
from kermack.dynamics.endemic.lasting import Lasting, as_infectivity
from kermack.dynamics.endemic.response import Reciprocal, Response
from kermack.dynamics.endemic.results import EndemicRun
from kermack.dynamics.endemic.system import Start, System
from kermack.kernels.function import as_kernel

_UNSCALED = 100  # an R0 above this is taken for that of a model that awaits `scaled_to`; arbitrary
_MASS_TOLERANCE = 1e-6  # by which the mass of the memory may miss 1; arbitrary
_LATE = 0.99  # a kernel's peak is sought where less than this share of its mass remains, past any pole at 0; arbitrary


def require_functions(**given: Any) -> None:
    for name, function in given.items():
        if not (function is None or callable(function)):
            raise ModelError(f"{name} must be a function or None, not {function!r}")


class OpenModel(Scalable, Model):
    """A renewal model whose susceptibles are replenished. A subclass calls `_assemble` in its `__post_init__`."""

    infectivity: Any
    population: float
    mortality: float
    inhibition: Callable[..., Any] | None
    message: Callable[..., Any] | None
    _system: System

    def equilibria(self, step: float | None = None) -> Equilibria:
        """The steady states of the model, or those of the scheme at a step.

        >>> import kermack as km
        >>> f"{km.cases.sars().equilibria().endemic.force:.8e}"
        '2.97253635e-05'
        """
        return steady.equilibria(self._steady("equilibria"), step)

    def stability(self, step: float | None = None, at: str | None = None) -> Stability:
        """Whether small perturbations die out, from the roots of the characteristic equation.

        Args:
            step: Judge the scheme at this step.
            at: "endemic" or "disease-free". By default the endemic equilibrium, if there is one.
        """
        return steady.of(self._steady("stability")).stability(step, at)

    def observations(self) -> Observations:
        system = self._system
        return Observations(
            partial(observations.counts, system, self._start()), partial(observations.seroprevalence, system)
        )

    @abstractmethod
    def _start(self) -> Start:
        """The state at time 0."""

    def _assemble(self, memory: Any, **terms: Any) -> None:
        """Check the common arguments, and store the `System` with these further terms."""
        population, infectivity = check.positive("population", self.population), as_infectivity(self.infectivity)
        memory = as_kernel("memory", memory, atom=True)
        if abs(memory.integral - 1) > _MASS_TOLERANCE:
            raise ModelError(f"memory must have mass 1, not {memory.integral:.8g}: divide it by its integral")
        require_functions(inhibition=self.inhibition, message=self.message)
        response = Response(Reciprocal(0) if self.inhibition is None else self.inhibition, self.message)
        if isinstance(infectivity, Lasting):
            kernel, discount = infectivity.among_survivors(self.mortality), 0.0
        else:
            kernel, discount = infectivity, self.mortality
        number = check.number("population x the integral of infectivity", population * kernel.integral)
        if response.alpha is None:
            peak = kernel._profile.values[kernel._profile.tail() < _LATE].max(initial=0)
            reach = number * (self.mortality + peak / (kernel.integral or 1))
            # An unscaled model says little of the forces that it will reach. Each result checks those that it does.
            response.validate(reach if number <= _UNSCALED else self.mortality)
        system = System(kernel, discount, memory, response, population, self.mortality, **terms)
        check.store(self, infectivity=infectivity, population=population, _system=system)

    def _number(self, step: float | None) -> float:
        """N INT A_mu, or the scheme's sum for it, without the factor `over_time`."""
        return self.population * self._system.transforms(step).mass

    def _steady(self, wanted: str) -> System:
        if varies(self._system.over_time):
            raise ModelError(
                f"over_time makes this model change in time, and {wanted} is for a steady one. Simulate it, or ask "
                "model.frozen(t), which keeps the contacts of time t for ever and so leaves out the changes"
            )
        return self._system

    def _run_at_step(self, start: Start, t_end: float, step: float, method: str, remedy: str) -> EndemicRun:
        step, t_end = check.positive("step", step), check.positive("t_end", t_end)
        t, series, equilibria = at_step.run(self._system, start, t_end, step, method)
        return _warn_if_empty(EndemicRun(t, series, method, step, (), equilibria), remedy)

    def _run_to_tolerance(self, start: Start, t_end: float, rtol: float, remedy: str) -> EndemicRun:
        t_end, rtol = check.positive("t_end", t_end), check.tolerance(rtol)
        equilibria = steady.of_run(self._system, None)
        t, series, error, peaks = refine.run(self._system, start, t_end, rtol)
        return _warn_if_empty(EndemicRun(t, series, refine.METHOD, float(t[1]), (), equilibria, error, peaks), remedy)


def _warn_if_empty(run: EndemicRun, remedy: str) -> EndemicRun:
    if not run.force.any():
        warn(f"the initial force of infection is 0 throughout the run, so nobody is ever infected: {remedy}")
    return run
