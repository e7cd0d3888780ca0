"""The equations that `Endemic` and `Behavioural` share, and where a run of them starts.

    i  = over_time(t) beta(M) S F,       F = F_0 + A_mu * i,       M = M_0 + K * g(F)
    S' = mu N (1 - p) - (mu + nu) S - i + W_mu * i + V_mu * (nu S + p mu N)

A star is a convolution, and the suffix mu means times exp(-mu t).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError
from kermack.core.over_time import Factor
from kermack.dynamics.endemic.response import Response
from kermack.dynamics.endemic.transforms import Transforms
from kermack.kernels.base import ZERO, Kernel


class Rates(NamedTuple):
    """The constant terms, as the step loops take them."""

    step: float
    births: float  # mu N (1 - p)
    leaving: float  # mu + nu
    vaccination: float  # nu
    vaccinated_births: float  # p mu N


@dataclass(frozen=True, eq=False)
class System:
    """The terms of the equations, already checked."""

    infectivity: Kernel  # times exp(-discount t), this is A_mu
    discount: float
    memory: Kernel  # K
    response: Response  # beta and g
    population: float  # N
    mortality: float  # mu
    immunity: Kernel = ZERO  # W
    protection: Kernel = ZERO  # V
    vaccination: float = 0.0  # nu
    vaccinated_births: float = 0.0  # p
    immune: float = 0.0  # at time 0, and for life
    over_time: Factor = 1.0
    period: float | None = None  # of over_time

    @property
    def wanes(self) -> bool:
        """Whether anybody may become susceptible again."""
        return bool(self.immunity._terms or self.protection._terms)

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        return self.immunity, self.protection, self.infectivity, self.memory

    def transforms(self, step: float | None) -> Transforms:
        step = None if step is None else check.positive("step", step)
        return Transforms(self.infectivity, self.memory, self.discount, step)

    def rates(self, step: float) -> Rates:
        births, share = self.mortality * self.population, self.vaccinated_births
        return Rates(step, births * (1 - share), self.mortality + self.vaccination, self.vaccination, births * share)


@dataclass(frozen=True, eq=False)
class Start:
    """S(0), and the initial terms."""

    susceptible: float
    cases: float  # infected at time 0: F_0 is this many times A_mu, and their immunity wanes as that of later cases
    force: Callable[..., Any] | None = None  # an F_0 in place of that
    information: Callable[..., Any] | None = None  # M_0
    informed: bool = False  # whether M_0 is by default g(F(0)) K, or else 0


def initial_term(name: str, given: Callable[..., Any], t: Array) -> Array:
    """The user's F_0 or M_0 at the times `t`."""
    values = check.on_arrays(name, given, t)
    bad = ~((values >= 0) & (values <= check.HUGE))
    if bad.any():
        k = bad.argmax()
        raise ModelError(f"{name} must be finite and not negative, but is {values[k]:g} at t = {t[k]:g}")
    return values
