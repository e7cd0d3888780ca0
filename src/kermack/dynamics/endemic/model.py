"""The endemic model in which people respond to news of the infection."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError, choice, warn
from kermack._lazy import plots
from kermack.core.contract import Measure, Model, Question
from kermack.core.peaks import Peak
from kermack.core.scaling import Scalable
from kermack.core.stability import Stability
from kermack.core.trajectory import Trajectory
from kermack.dynamics.endemic import march, questions
from kermack.dynamics.endemic.characteristic import analyse
from kermack.dynamics.endemic.checks import require_renewal, warn_if_peak_is_narrow
from kermack.dynamics.endemic.lasting import Lasting, as_infectivity
from kermack.dynamics.endemic.response import Reciprocal, Response
from kermack.dynamics.endemic.transforms import Transforms, total_variation
from kermack.dynamics.step_check import warn_if_step_distorts
from kermack.kernels.base import Kernel
from kermack.kernels.function import as_kernel
from kermack.kernels.grid import samples
from kermack.numerics.budget import count_steps
from kermack.quadrature.history import new_history
from kermack.quadrature.history_plan import padded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = ("nsfd", "euler-trapezoidal", "trapezoidal")
_UNSCALED = 100  # an R0 above this is taken for that of a model that awaits `scaled_to`; arbitrary
_MASS_TOLERANCE = 1e-6  # by which the mass of the memory may miss 1; arbitrary
_LATE = 0.99  # a kernel's peak is sought where less than this share of its mass remains, past any pole at 0; arbitrary
_AT_THRESHOLD = 1e-14  # an R0 this near to 1 is 1, to within rounding
_XTOL, _RTOL, _MOST_ITERATIONS = 1e-300, 1e-15, 2000  # Brent's method, to full precision however small the force
_RESIDUAL = 1e-6  # of the mortality: a larger residual at the equilibrium shows a jump; arbitrary


class State(NamedTuple):
    """Values of S, F and M."""

    susceptible: float
    force: float
    information: float


class Equilibria(NamedTuple):
    """The disease-free state, and the endemic one, which is None below threshold."""

    disease_free: State
    endemic: State | None


@dataclass(frozen=True, eq=False, repr=False)
class EndemicRun(Trajectory):
    """A simulated `Behavioural` model: a `Trajectory` of susceptible, force, information and incidence.

    Attributes:
        equilibria: Those of the scheme.
    """

    equilibria: Equilibria

    @property
    def force(self) -> Array:
        """F, the force of infection before inhibition."""
        return self.series["force"]

    @property
    def information(self) -> Array:
        """M, the information index."""
        return self.series["information"]

    def peak(self, of: str = "incidence") -> Peak:
        """The highest node of a series, with a warning if the step is too long to resolve it."""
        warn_if_peak_is_narrow(of, self._total(of), self.step)
        return super().peak(of)

    def plot(self, ax: "Axes | None" = None, *, of: str = "force", time_unit: str = "") -> "Axes":
        """Draw a series, with its equilibrium."""
        return plots().endemic_run(self, ax, of, time_unit)


@dataclass(frozen=True, eq=False)
class Behavioural(Scalable, Model):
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
    _response: Response = field(init=False, repr=False)
    _kernel: Kernel = field(init=False, repr=False)  # times exp(-_discount t), this is exp(-mu t) A
    _discount: float = field(init=False, repr=False)

    def __post_init__(self) -> None:
        population = check.positive("population", self.population)
        check.store(
            self,
            infectivity=as_infectivity(self.infectivity),
            memory=as_kernel("memory", self.memory, atom=True),
            population=population,
            mortality=check.positive("mortality", self.mortality),
            _response=Response(Reciprocal(0) if self.inhibition is None else self.inhibition, self.message),
        )
        if isinstance(self.infectivity, Lasting):
            check.store(self, _kernel=self.infectivity.among_survivors(self.mortality), _discount=0.0)
        else:
            check.store(self, _kernel=self.infectivity, _discount=self.mortality)
        if self.susceptible is not None:
            check.store(self, susceptible=check.number("susceptible", self.susceptible, high=population))
        if abs(self.memory.integral - 1) > _MASS_TOLERANCE:
            raise ModelError(f"memory must have mass 1, not {self.memory.integral:.8g}: divide it by its integral")
        for name in ("inhibition", "message", "initial_force", "initial_information"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise ModelError(f"{name} must be a function or None, not {getattr(self, name)!r}")
        number = check.number("population x the integral of infectivity", population * self._kernel.integral)
        if self._response.alpha is None:
            peak = self._kernel._profile.values[self._kernel._profile.tail() < _LATE].max(initial=0)
            reach = number * (self.mortality + peak / (self._kernel.integral or 1))
            # An unscaled model says little of the forces that it will reach. Each result checks those that it does.
            self._response.validate(reach if number <= _UNSCALED else self.mortality)

    def reproduction_number(self, step: float | None = None) -> float:
        """R0 = N INT exp(-mu t) A, or the scheme's R0(h)."""
        return self.population * self._transforms(step).mass

    def _scaled(self, factor: float) -> Self:
        return replace(self, infectivity=factor * self.infectivity)

    def equilibria(self, step: float | None = None) -> Equilibria:
        """The steady states. The endemic force solves F = mu R0 - mu / beta(g(F)).

        >>> import kermack as km
        >>> f"{km.cases.sars().equilibria().endemic.force:.8e}"
        '2.97253635e-05'
        """
        return self._equilibria(self._transforms(step))

    def invariant_region(self, step: float | None = None) -> State:
        """Upper bounds that S, F and M never cross, with the default initial terms.

        F_max = mu R0 + N INT |d/dt exp(-mu t) A| and M_max = g(F_max). The scheme adds mu R0(h) to the first
        and g of the result to the second. Where an initial term is too large for that, the bound is raised.
        """
        g, mu, memory = self._response.g, self.mortality, self.memory
        missing = 0.0 if self.susceptible is None else self.population - self.susceptible
        force = mu * self.reproduction_number()
        force += (self.population + max(mu - 1, 0) * missing) * total_variation(self._kernel, self._discount)
        if force == math.inf:
            return State(self.population, force, force)
        t = np.append(0, memory._profile.t)
        first_message = g(mu * missing * float(self._kernel(0)))
        first = first_message * memory(t) if first_message else np.zeros(len(t))
        if step is None:
            return State(self.population, force, max(g(force), float(np.max(first + g(force) * memory.cumulative(t)))))
        warn_if_step_distorts(self.reproduction_number(), self.reproduction_number(step), step)
        stepped = force + mu * self.reproduction_number(step)
        return State(self.population, stepped, max(g(force), float(first.max())) + g(stepped))

    def stability(self, step: float | None = None, at: str | None = None) -> Stability:
        """Whether small perturbations die out, from the roots of the characteristic equation.

        Args:
            step: Judge the scheme at this step.
            at: "endemic" or "disease-free". By default the endemic equilibrium, if there is one.
        """
        if at is not None:
            choice("equilibrium", at, ["endemic", "disease-free", "disease_free"])
        transforms = self._transforms(step)
        number, endemic = self.population * transforms.mass, self._equilibria(transforms).endemic
        if at == "endemic" and endemic is None:
            raise ModelError(f"there is no endemic equilibrium, as the reproduction number is {number:.6g}")
        if not number:
            raise ModelError("with R0 = 0 there is no characteristic equation: infections end with the initial cases")
        if endemic is None or at not in (None, "endemic"):
            return analyse(transforms, self.mortality, number, 0.0, 0.0, 0.0)
        feedback, error = self._response.feedback(endemic.force)
        force = self._response.beta(endemic.information) * endemic.force
        return analyse(transforms, self.mortality, 1.0, feedback, error, force)

    def simulate(self, t_end: float, step: float = march.STEP, method: str = march.METHOD) -> EndemicRun:
        """Run the first-order scheme, which is positive and bounded at every step.

        Args:
            t_end: The run stops at the first node from here on.
            step: The step.
            method: "nsfd"; or, for comparison only, "euler-trapezoidal" or "trapezoidal", which lose positivity,
                and stop early, with a warning, if their equations have no solution.

        >>> import kermack as km
        >>> round(float(km.cases.sars().simulate(365, step=1).susceptible[-1]), 2)
        34937297.03
        """
        choice("method", method, _METHODS)
        step = check.positive("step", step)
        nodes = count_steps(check.positive("t_end", t_end), step, 2) + 1
        transforms = self._transforms(step)
        equilibria = self._equilibria(transforms)
        t = np.arange(padded(nodes)) * step
        delayed = method == "nsfd"
        default_force = self.initial_force is None
        # The scheme itself never looks at A(0), so with the user's own F_0 it may be infinite.
        first = 1 if delayed and not default_force else 0
        infectivity = np.zeros(len(t))
        infectivity[first:] = samples(self._kernel, step, len(t) - first, first=first)
        infectivity *= np.exp(-self._discount * t)
        memory = samples(self.memory, step, len(t))
        remembered = step * (transforms.memory_weight * np.append(0, memory[:-1]) if delayed else memory)
        history = new_history([infectivity, remembered], nodes)

        start = self.population if self.susceptible is None else self.susceptible
        force = self._initial("initial_force", t[:nodes], self.mortality * (self.population - start), infectivity)
        if not force.any():
            warn(
                "the initial force of infection is 0 throughout the run, so nobody is ever infected: "
                "give susceptible= below the population, or initial_force="
            )
        history.far[0, :nodes] = force
        history.far[1, :nodes] = self._initial(
            "initial_information", t[:nodes], self._response.g(float(force[0])), memory
        )
        out = np.zeros((4, nodes + 1))
        out[0, 0] = start
        arguments = (
            history,
            out,
            self._response,
            transforms.atom,
            (step, self.mortality * self.population, self.mortality),
        )
        if delayed:
            march.nsfd(*arguments)
            np.minimum(out[0], self.population, out=out[0])  # rounding alone can cross it
            require_renewal(out[1, :nodes], out[3, :nodes], force, infectivity, step)
            self._response.validate(float(out[1].max()))
        else:
            nodes = march.trapezoidal(*arguments, euler=method == "euler-trapezoidal")
        series = dict(zip(("susceptible", "force", "information", "incidence"), out[:, :nodes], strict=True))
        return EndemicRun(t[:nodes], series, method, step, (), equilibria)

    def questions(self) -> dict[str, Question]:
        return questions.questions(self)

    def measures(self) -> dict[str, Measure]:
        return questions.measures(self)

    def _initial(self, name: str, t: Array, amount: float, shape: Array) -> Array:
        """The initial term `name` at the times `t`: the user's function, or else `amount` times `shape`."""
        given = getattr(self, name)
        if given is None:
            return amount * shape[: len(t)]
        values = check.on_arrays(name, given, t)
        bad = np.flatnonzero(~((values >= 0) & (values <= check.HUGE)))
        if bad.size:
            k = bad[0]
            raise ModelError(f"{name} must be finite and not negative, but is {values[k]:g} at t = {t[k]:g}")
        return values

    def _transforms(self, step: float | None) -> Transforms:
        step = None if step is None else check.positive("step", step)
        return Transforms(self._kernel, self.memory, self._discount, step)

    def _equilibria(self, transforms: Transforms) -> Equilibria:
        from scipy.optimize import brentq

        number, free, response = self.population * transforms.mass, State(self.population, 0.0, 0.0), self._response
        exact = self.population * transforms.exact_mass
        if (number > 1) != (exact > 1):
            warn(
                f"step={transforms.step:g} gives R0(h) = {number:.6g}, on the other side of 1 from R0 = {exact:.6g}: "
                "the scheme and the model disagree on whether the infection persists. Use a smaller step."
            )
        elif transforms.step is not None:
            warn_if_step_distorts(exact, number, transforms.step)
        if number <= 1 + _AT_THRESHOLD:
            return Equilibria(free, None)
        top = self.mortality * (number - 1)
        response.validate(top)  # monotone functions leave room for one equilibrium only

        def excess(force: float) -> float:
            return response.beta_or_zero(force) * (top - force + self.mortality) - self.mortality

        force = top if excess(top) >= 0 else brentq(excess, 0, top, xtol=_XTOL, rtol=_RTOL, maxiter=_MOST_ITERATIONS)
        if abs(excess(force)) > _RESIDUAL * self.mortality:
            raise ModelError(
                f"there is no equilibrium: inhibition or message jumps at F = {force:.6g}, where it would be"
            )
        information = response.g(force)
        return Equilibria(free, State(self.population / (number * response.beta(information)), force, information))
