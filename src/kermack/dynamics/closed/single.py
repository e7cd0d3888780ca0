"""Closed epidemics in one well-mixed population."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError, collecting
from kermack.dynamics.closed.model import ClosedModel, representable, susceptibles
from kermack.dynamics.closed.shares import as_lasting, as_share
from kermack.dynamics.closed.system import Channel, System
from kermack.dynamics.closed.timetable import Intervention, timetable
from kermack.kernels.base import Kernel
from kermack.kernels.function import Function, as_kernel

_OPTIONAL = {"initial_infectivity": as_kernel, "still_infected": as_share}
_NEGLIGIBLE_TAIL = 1e-17  # below rounding: the symptomatic share is not checked at ages with less mass beyond them


@dataclass(frozen=True, eq=False)
class AgeOfInfection(ClosedModel):
    """Kermack and McKendrick's model.

        S' = -beta S phi,        phi(t) = phi_0(t) + INT_0^t A(t - s) beta S(s) phi(s) ds

    Args:
        infectivity: A, the mean infectivity by age of infection.
        beta: The rate of effective contacts, so that R0 = beta N INT A.
        population: N.
        infected: The initial cases. S(0) = population - infected - immune.
        immune: People who cannot be infected.
        initial_infectivity: phi_0. By default the initial cases have infection age 0: infected x A.
        still_infected: The share of cases still infected, by age of infection. It gives `run.prevalence`,
            in which the initial cases count from age 0. For an infectious period of density k, it is `k.survival`.
        changes: From each date on, beta is multiplied by that date's factor: `{10: 0.4, 40: 1}`, or a pandas Series.
        interventions: A list of `Intervention`, each a further factor from its start to its end.
        over_time: A further factor on beta: a function or `Steps` of time. Like the two above, it is not in R0.
        vaccination: The rate at which each susceptible becomes immune: a number, a function or `Steps` of time.

    >>> import kermack as km
    >>> model = km.AgeOfInfection(2 * km.kernels.Erlang(2, 1), beta=1e-5, population=1e5, infected=1e4)
    >>> round(model.final_size().susceptible, 4)
    17171.2028
    """

    infectivity: Any
    beta: float = 1.0
    population: float = 1.0
    infected: float = 0.0
    immune: float = 0.0
    _: KW_ONLY
    initial_infectivity: Any = None
    still_infected: Any = None
    changes: Any = None
    interventions: Sequence[Intervention] = ()
    over_time: Any = None
    vaccination: Any = 0.0

    def __post_init__(self) -> None:
        check.store(self, beta=check.number("beta", self.beta), infectivity=as_kernel("infectivity", self.infectivity))
        for name, convert in _OPTIONAL.items():
            if getattr(self, name) is not None:
                check.store(self, **{name: convert(name, getattr(self, name))})
        observed = {} if self.still_infected is None else {"prevalence": (self.still_infected, None)}
        _assemble(self, self.beta, self.infectivity, self.initial_infectivity, observed)

    def _scaled(self, factor: float) -> Self:
        with collecting():  # its warnings were given when this model was made
            return replace(self, beta=factor * self.beta)


@dataclass(frozen=True, eq=False)
class Asymptomatic(ClosedModel):
    """Two paths of infection, with and without symptoms.

        S' = -(a / N) S (phi_s + phi_a),    phi_s = phi_s0 + (f A_s) * (-S'),    phi_a = phi_a0 + ((1 - f) A_a) * (-S')

    A run has the further series "symptomatic_infectivity" and "asymptomatic_infectivity" and, given
    `still_infected`, "symptomatic", "asymptomatic" and their sum "prevalence".

    Args:
        symptomatic: A_s, the infectivity of the symptomatic path.
        asymptomatic: A_a.
        symptomatic_share: f, a number or a function of the age of infection. R0 = a INT (f A_s + (1 - f) A_a).
        contact_rate: a, the contacts of one person per unit of time.
        population: N.
        infected: The initial cases, split between the paths as f to 1 - f.
        immune: People who cannot be infected.
        initial_infectivity: The pair (phi_s0, phi_a0), in place of that split.
        still_infected: The pair of shares still infected on each path, by age of infection.
        changes: From each date on, the contact rate is multiplied by that date's factor.
        interventions, over_time, vaccination: As for `AgeOfInfection`.

    >>> import kermack as km
    >>> k = km.kernels.Exponential(0.2)
    >>> km.Asymptomatic(k, 0.5 * k, symptomatic_share=0.6, contact_rate=2.5).reproduction_number()
    2.0
    """

    symptomatic: Any
    asymptomatic: Any
    symptomatic_share: float | Callable[..., Any]
    contact_rate: float = 1.0
    population: float = 1.0
    infected: float = 0.0
    immune: float = 0.0
    _: KW_ONLY
    initial_infectivity: tuple[Any, Any] | None = None
    still_infected: tuple[Any, Any] | None = None
    changes: Any = None
    interventions: Sequence[Intervention] = ()
    over_time: Any = None
    vaccination: Any = 0.0

    def __post_init__(self) -> None:
        for name in ("symptomatic", "asymptomatic"):
            check.store(self, **{name: as_kernel(name, getattr(self, name))})
        for name, convert in _OPTIONAL.items():
            pair = getattr(self, name)
            if pair is None:
                continue
            if not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise ModelError(f"{name} must be a pair of kernels, symptomatic and then asymptomatic")
            check.store(self, **{name: tuple(convert(name, kernel) for kernel in pair)})
        check.store(self, contact_rate=check.number("contact_rate", self.contact_rate))

        ill, well = self._split(self.symptomatic, self.asymptomatic)
        first = self.initial_infectivity or (None, None)
        observed = {"symptomatic_infectivity": (ill, first[0]), "asymptomatic_infectivity": (well, first[1])}
        if self.still_infected:
            with_signs, without = self._split(*self.still_infected)
            shares = {"symptomatic": with_signs, "asymptomatic": without, "prevalence": with_signs + without}
            observed |= {name: (kernel, None) for name, kernel in shares.items()}
        beta = self.contact_rate / check.positive("population", self.population)
        initial = None if first[0] is None else first[0] + first[1]
        _assemble(self, beta, ill + well, initial, observed)

    def elasticities(self) -> dict[str, float]:
        """d log R0 / d log of each path's infectivity, which is that path's share of R0."""
        parts = {
            path: self._system.observed[f"{path}_infectivity"][0].kernel.integral
            for path in ("symptomatic", "asymptomatic")
        }
        if not self.reproduction_number():
            raise ModelError("R0 has no derivative here: it is 0")
        return {path: part / sum(parts.values()) for path, part in parts.items()}

    def _elasticity_columns(self) -> dict[str, dict[str, float]]:
        return {"infectivity": self.elasticities()}

    def _split(self, with_signs: Kernel, without: Kernel) -> tuple[Kernel, Kernel]:
        given = self.symptomatic_share
        if not callable(given):
            f = check.number("symptomatic_share", given, high=1)
            return f * with_signs, (1 - f) * without

        def weighted(kernel: Kernel, symptoms: bool) -> Kernel:
            path = _OnePath(kernel, given, symptoms)
            if kernel.integral == np.inf:
                return as_lasting("still_infected", path)
            return Function(path, [*kernel.breakpoints, *getattr(given, "breakpoints", ())])

        ages = np.concatenate([k._profile.t[k._profile.tail() > _NEGLIGIBLE_TAIL] for k in (with_signs, without)])
        shares = check.on_arrays("symptomatic_share", given, ages)
        outside = np.flatnonzero(~((shares >= 0) & (shares <= 1)))
        if outside.size:
            k = outside[0]
            raise ModelError(f"symptomatic_share must lie in [0, 1], but is {shares[k]:g} at age {ages[k]:.4g}")
        return weighted(with_signs, True), weighted(without, False)

    def _scaled(self, factor: float) -> Self:
        with collecting():  # its warnings were given when this model was made
            return replace(self, contact_rate=factor * self.contact_rate)


@dataclass(frozen=True)
class _OnePath:
    """A kernel times the share of cases with symptoms, or without. It is a class so that it can be pickled."""

    kernel: Kernel
    share: Callable[..., Any]
    symptoms: bool

    def __call__(self, t: Array) -> Array:
        values, f = self.kernel(t), check.on_arrays("symptomatic_share", self.share, t)
        return np.where(values > 0, values * (f if self.symptoms else 1 - f), 0)


def _assemble(
    model: AgeOfInfection | Asymptomatic,
    beta: float,
    kernel: Kernel,
    initial: Kernel | None,
    observed: Mapping[str, tuple[Kernel, Kernel | None]],
) -> None:
    sizes = {name: check.number(name, getattr(model, name)) for name in ("population", "infected", "immune")}
    population, infected, immune = (np.array([size]) for size in sizes.values())
    plan = timetable(model, np.array([[beta]]))

    def channel(of: Kernel, first: Kernel | None) -> Channel:
        return Channel(of, of, sizes["infected"]) if first is None else Channel(of, first, 1.0)

    system = System(
        population,
        susceptibles(population, infected, immune),
        infected,
        (channel(kernel, initial),),
        plan.stages[0],
        plan.stages[1:],
        plan.dates,
        pooled=initial is None,
        observed={name: (channel(*pair),) for name, pair in observed.items()},
        over_time=plan.over_time,
        vaccination=plan.vaccination,
    )
    check.store(model, **sizes, **plan.arguments, _system=representable(system))
