"""The time that people spend away from the susceptibles after an infection or a dose, as transforms."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack._checks import Array
from kermack.dynamics.endemic.transforms import Lags, envelope, reach
from kermack.kernels.base import ZERO, Kernel
from kermack.kernels.poles import Stages

_ALL_RETURN = 1e-6  # a mass this near to 1 is 1; arbitrary, and the same as for a memory
_CANCELS = 1e-5  # |w + mu| times the mean: below this, interpolation loses fewer digits than 1 - W does


class Absence:
    """`back(w)` is the transform of exp(-mu t) W, where W is the law of the time away; None is for life."""

    def __init__(self, kernel: Kernel | None, mortality: float, step: float | None) -> None:
        kernel = kernel or ZERO
        self.all_return = abs(kernel.integral - 1) <= _ALL_RETURN
        self.kernel = kernel / kernel.integral if self.all_return else kernel
        self.mortality, self.step = mortality, step
        self.returns = bool(kernel.integral)
        if step is not None and self.returns:
            raise NotImplementedError("the scheme's waning")

    def back(self, w: Array) -> Array:
        return self.kernel._laplace(w + self.mortality)

    def away(self, w: Array) -> Array:
        """(1 - back(w)) / (w + mu), the transform of the share still away. It needs `all_return`."""
        rate, mean = w + self.mortality, self.kernel.mean
        small = np.abs(rate) * mean < _CANCELS
        values = (1 - self.back(w)) / np.where(small, 1, rate)
        if small.any() and mean:
            edge = _CANCELS / mean
            at_edge = (1 - self.back(np.array([edge - self.mortality + 0j]))[0]) / edge
            values[small] = mean + (at_edge - mean) * rate[small] / edge
        return values

    @cached_property
    def lost_at_rest(self) -> float:
        """The share that never comes back."""
        if self.all_return:
            return self.mortality * self.mean if self.mortality else 0.0
        return 1 - float(self.back(np.zeros(1, complex))[0].real)

    @cached_property
    def mean(self) -> float:
        """The mean time away, which death cuts short."""
        if not self.all_return:
            return self.lost_at_rest / self.mortality if self.mortality else math.inf
        return float(self.away(np.zeros(1, complex))[0].real) if self.mortality else self.kernel.mean

    @property
    def floor(self) -> float:
        """`back` is reliable to the right of this."""
        return reach(self.kernel) - self.mortality

    @cached_property
    def _parts(self) -> list[tuple[float, Kernel, Stages | None]]:
        return [(weight, part, Stages.of(part)) for weight, part in self.kernel._without_atoms._terms]

    @property
    def poles(self) -> Counter[float]:
        """The poles of `back` that are known, with their orders."""
        poles: Counter[float] = Counter()
        for _, _, stages in self._parts:
            if stages:
                poles |= Counter({-rate - self.mortality: order for rate, order in stages.poles.items()})
        return poles

    @property
    def floor_past_poles(self) -> float:
        """To the right of this, `back` is reliable but for its `poles`."""
        others = (reach(part) for _, part in self.kernel._terms if not Stages.of(part))
        return max(others, default=-math.inf) - self.mortality

    def envelope(self, x: float, frequencies: Array) -> tuple[Array, Lags]:
        """A bound on `back` for Re w >= x and |Im w| >= each frequency, and the lags that matter."""
        rate = x + self.mortality
        bound, lags = np.zeros(len(frequencies)), Lags(0.0, 0.0)
        for weight, part, stages in self._parts:
            past_pole = stages and rate <= part._abscissa
            own_bound, own_lags = envelope(part, 0.0 if past_pole else rate, frequencies, None)
            bound += weight * (stages.bound(rate, frequencies) if stages else own_bound)
            lags = lags.including(own_lags)
        for age, mass in self.kernel._atoms:
            bound, lags = bound + mass * np.exp(-rate * age), lags.including(Lags(age, age))
        return bound, lags


@dataclass(frozen=True)
class Supply:
    """How susceptibles are lost and replaced."""

    mortality: float
    vaccination: float
    infected: Absence
    vaccinated: Absence

    @property
    def uninfected_per_susceptible(self) -> float:
        """1 + nu T_V."""
        return 1 + self.vaccination * self.vaccinated.mean if self.vaccination else 1.0

    @property
    def turnover(self) -> float:
        """(1 + nu T_V) / T_W: the force of infection for each unit by which the reproduction number exceeds 1."""
        if self.mortality and not self.infected.returns:
            return self.mortality * self.uninfected_per_susceptible
        if self.infected.mean == math.inf:
            return 0.0
        return self.uninfected_per_susceptible / self.infected.mean if self.infected.mean else math.inf

    @property
    def absences(self) -> tuple[Absence, ...]:
        """Those from which people return, and whose number varies."""
        varying = (self.infected, self.vaccinated) if self.vaccination else (self.infected,)
        return tuple(absence for absence in varying if absence.returns)

    @property
    def all_return(self) -> bool:
        return self.infected.all_return and (self.vaccinated.all_return or not self.vaccination)
