"""The general closed epidemic, onto which every closed model maps.

    S_i' = -y_i - vaccination_i(t) S_i,        y_i = over_time(t) S_i SUM_c mixing[i, c] X_c
    X_c  = amount_c initial_c(t) + kernel_c * y_c

The channels X are the infectivity of each group, fed by its incidence y_i, and then perhaps a
pathogen in the environment, fed by y = SUM_i shedding_i X_i.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TypeVar

import numpy as np

from kermack._checks import Array
from kermack.core.over_time import Factor
from kermack.core.peaks import Rough
from kermack.dynamics.closed.course import Course
from kermack.kernels.base import Kernel

T = TypeVar("T")
# A breakpoint is a jump if the kernel changes more across it than on the approach to it. All four are arbitrary.
_APPROACH, _BESIDE = 1e-6, 1e-12  # relative distances from the breakpoint
_LEAST_JUMP = 1e-3  # against the kernel's value there
_LEAST_JUMP_OVERALL = 1e-6  # against its largest value at any breakpoint
_GAIN_MARGIN = 4  # arbitrary: a factor on the largest ratio between the mixing of two stages
_SAME_DATE = 1e-11  # relative: the error of a date that is found from a function
_LEAST_MIXING = 1e-100  # keeps that ratio finite where mixing stops


@dataclass(frozen=True)
class Channel:
    """A source of infection, X = amount initial(t) + kernel * y: the infectivity of a group, or the pathogen."""

    kernel: Kernel
    initial: Kernel
    amount: float


@dataclass(frozen=True)
class System:
    population: Array
    susceptible: Array
    infected: Array
    channels: tuple[Channel, ...]
    original: Array  # (groups, channels): the mixing before any change, even one at time 0
    mixing: Array  # (1 + dates, groups, channels)
    dates: tuple[float, ...] = ()
    shedding: Array = field(default_factory=lambda: np.zeros(0))
    pooled: bool = False  # the seed counts as cases at time 0, and so falls under the quadrature
    observed: Mapping[str, tuple[Channel, ...]] = field(default_factory=dict)  # further sums over each group's cases
    over_time: Factor | None = None  # a function; `mixing` holds any other factor
    vaccination: tuple[Factor, ...] = ()  # by group, if there is any
    course: Course = field(default_factory=Course)  # those two over one run: see `during`

    @property
    def varies(self) -> bool:
        """Whether anything depends on time between the dates."""
        return self.over_time is not None or bool(self.vaccination)

    @property
    def groups(self) -> int:
        return len(self.population)

    @property
    def seeded(self) -> Array:
        """Which channels start with anything in them."""
        return np.array([c.amount > 0 and c.initial.integral > 0 for c in self.channels])

    def rough(self, of: str = "incidence") -> Rough:
        """The curves jump at the dates, and wherever a term of the initial cases does. They have its kinks too."""
        jumps, kinks = set(self.dates), set(self.course.kinks)
        channels = chain(self.channels, *self.observed.values())
        for kernel in {id(c.initial): c.initial for c in channels if c.amount}.values():
            ages = np.array([age for age in kernel.breakpoints if age > 0])
            if ages.size:
                far, before, after = (kernel._density(ages * (1 + x)) for x in (-_APPROACH, -_BESIDE, _BESIDE))
                level = np.maximum(before, after)
                jumping = (
                    np.abs(after - before)
                    > np.abs(before - far) + _LEAST_JUMP * level + _LEAST_JUMP_OVERALL * level.max()
                )
                jumps, kinks = jumps | set(ages[jumping].tolist()), kinks | set(ages[~jumping].tolist())
        if of != "incidence":  # the contacts multiply no other series
            return Rough(sorted(jumps), sorted(kinks), _GAIN_MARGIN)
        gain = _GAIN_MARGIN * np.max(
            self.mixing.max(axis=0) / np.maximum(self.mixing.min(axis=0), _LEAST_MIXING), initial=1.0
        )
        if self.course.contacts and self.course.contacts.jumps:
            gain *= self.course.contacts.highest / max(self.course.contacts.lowest, _LEAST_MIXING)
        return Rough(sorted(jumps), sorted(kinks), float(gain))

    def during(self, t_end: float) -> "System":
        """Ready for a run to `t_end`. The jumps of `over_time` become dates, and its pauses stages without mixing."""
        if not self.varies:
            return self
        course = Course.of(self.over_time, self.vaccination, t_end)
        if not course.contacts:
            return replace(self, course=course)
        dates, pauses = list(self.dates), course.contacts.pauses
        for time in (*course.contacts.jumps, *pauses.ravel().tolist()):
            if 0 < time < t_end and not np.any(np.abs(np.array(dates) - time) <= _SAME_DATE * time):
                dates.append(time)
        dates.sort()
        edges = np.array([0, *dates, t_end])
        middles = (edges[:-1] + edges[1:]) / 2
        paused = np.searchsorted(pauses.ravel(), middles) % 2 == 1
        mixing = self.mixing[np.searchsorted(self.dates, edges[:-1], side="right")] * ~paused[:, None, None]
        return replace(self, dates=tuple(dates), mixing=mixing, course=course)

    def until(self, t_end: float) -> "System":
        """Without the changes that come too late to matter."""
        dates = tuple(date for date in self.dates if date < t_end)
        return self if dates == self.dates else replace(self, dates=dates, mixing=self.mixing[: len(dates) + 1])

    def unchanged(self) -> "System":
        """With the original mixing throughout."""
        return replace(self, dates=(), mixing=self.original[None], over_time=None, vaccination=(), course=Course())

    def each(self, of: Callable[[Kernel], T], *, initial: bool = False) -> list[T]:
        """`of` every channel's kernel, computed once for a kernel that channels share."""
        kernels = [c.initial if initial else c.kernel for c in self.channels]
        done = {key: of(kernel) for key, kernel in {id(kernel): kernel for kernel in kernels}.items()}
        return [done[id(kernel)] for kernel in kernels]

    def feeds(self, stage: int) -> Array:
        """[i, c]: whether channel c adds to channel i, by infecting its group or by shedding."""
        infects = (self.mixing[stage] > 0) & (self.susceptible[:, None] > 0)
        return np.vstack([infects, np.append(self.shedding > 0, False)]) if self.shedding.size else infects

    def coupling(self, masses: Array, stage: int = 0) -> Array:
        """[i, j]: the hazard to a member of i from one case in j, given the mass of each channel's kernel."""
        return self._coupled(masses, self.mixing[stage])

    def most_hazard(self, mixings: Array, cases: Array) -> float:
        """The largest hazard that `cases` in each group would put on anyone, under any of these matrices."""
        masses = np.array(self.each(lambda kernel: kernel.integral))
        return float(np.max(self._coupled(masses, mixings) @ cases))

    def _coupled(self, masses: Array, mixing: Array) -> Array:
        return self.folded(masses, mixing)[..., : self.groups] * masses[: self.groups]

    def folded(self, masses: Array, mixing: Array) -> Array:
        """`mixing`, with the path through the pathogen added to each group's column."""
        if not self.shedding.size:
            return mixing
        return mixing + mixing[..., -1:] * masses[-1] * np.append(self.shedding, 0)

    def through(self, respond: Callable[[slice, Array], Array], cases: Array) -> Array:
        """Every channel's response to `cases`: the groups' first, and then the pathogen's to theirs."""
        groups = respond(slice(0, self.groups), cases)
        if not self.shedding.size:
            return groups
        return np.concatenate([groups, respond(slice(self.groups, None), (self.shedding @ groups)[None])])
