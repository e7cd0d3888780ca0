"""The time that people spend away from the susceptibles after an infection or a dose, as transforms.

For a kernel W of mass m, `back(w)` is the transform of those who come back alive, and `away(w)` that of the share who
are still away. They are tied by m - back = (D + mu) away, where D is what d/dt becomes. The continuous model computes
the first and derives the second, and the scheme does the reverse.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from kermack._checks import Array
from kermack.dynamics.endemic.transforms import Lags, envelope, reach
from kermack.kernels.base import ZERO, Kernel
from kermack.kernels.function import Function
from kermack.kernels.grid import GridTransform
from kermack.kernels.poles import Stages
from kermack.kernels.profile import JUST_BEFORE, MAX_EXPONENT

# A mass this near to 1 is 1. Without births the least loss would end the infection, so more is allowed. Both arbitrary.
_ALL_RETURN, _ALL_RETURN_WITHOUT_BIRTHS = 1e-11, 1e-6
_CANCELS = 1e-5  # |w + mu| times the mean: below this, interpolation loses fewer digits than m - back does
_DIVERGED = 1e3  # times the mean and the transform of W, which bound that of G left of 0; arbitrary


class Absence:
    """An absence in the continuous model. A `kernel` of None is for life."""

    step = 0.0

    def __init__(self, kernel: Kernel | None, mortality: float) -> None:
        kernel = kernel or ZERO
        self.returns = bool(kernel.integral)
        self.all_return = abs(kernel.integral - 1) <= (_ALL_RETURN if mortality else _ALL_RETURN_WITHOUT_BIRTHS)
        self.kernel = kernel / kernel.integral if self.all_return else kernel
        self.mortality = self.discount = mortality  # the share alive at age t is exp(-discount t)

    def back(self, w: Array) -> Array:
        return self.kernel._laplace(w + self.discount)

    def away(self, w: Array) -> Array:
        mass, rate = self.kernel.integral, w + self.discount
        moment = mass * self.kernel.mean
        if not moment:
            return np.zeros(len(w), complex)
        edge = _CANCELS * mass / moment
        small = np.abs(rate) < edge
        values = (mass - self.back(w)) / np.where(small, 1, rate)
        if small.any():
            at_edge = (mass - self.kernel._laplace(np.array([edge + 0j]))[0]) / edge
            values[small] = moment + (at_edge - moment) * rate[small] / edge
        return values

    @cached_property
    def mean(self) -> float:
        """The mean time away, which death cuts short."""
        if not (self.mortality or (self.all_return and self.kernel.mean < math.inf)):
            return math.inf
        for_life = 0.0 if self.all_return else (1 - self.kernel.integral) / self.mortality
        return for_life + (float(self.away(np.zeros(1, complex))[0].real) if self.returns else 0.0)

    @property
    def floor(self) -> float:
        """The transforms are reliable to the right of this."""
        return max((self._reach(part) for _, part in self.kernel._terms), default=-math.inf) - self.discount

    @property
    def floor_past_poles(self) -> float:
        """To the right of this, they are reliable but for their `poles`."""
        floors = [-MAX_EXPONENT / age for age, _ in self.kernel._atoms if age]
        for _, part, stages in self._parts:
            floors.append(stages.floor if stages else self._reach(part))
        return max(floors, default=-math.inf) - self.discount

    @property
    def poles(self) -> Counter[float]:
        """Those that are known, with their orders."""
        poles: Counter[float] = Counter()
        for _, _, stages in self._parts:
            if stages:
                poles |= Counter({-rate - self.discount: order for rate, order in stages.poles.items()})
        return poles

    def envelope(self, x: float, frequencies: Array) -> tuple[Array, Lags]:
        """A bound on `back` for Re w >= x and |Im w| >= each frequency, and the lags that matter."""
        rate = x + self.discount
        bound, lags = np.zeros(len(frequencies)), Lags(0.0, 0.0)
        for weight, part, stages in self._parts:
            past_pole = stages and rate <= part._abscissa
            own_bound, own_lags = envelope(part, 0.0 if past_pole else rate, frequencies, None)
            bound += weight * (stages.bound(rate, frequencies) if stages else own_bound)
            if rate < 0 and not part.breakpoints:  # a smooth tail that is tilted looks steep, but makes no ripples
                own_lags = own_lags._replace(sharp=envelope(part, 0.0, frequencies[:1], None)[1].sharp)
            lags = lags.including(own_lags)
        for age, mass in self.kernel._atoms:
            bound, lags = bound + mass * np.exp(-rate * age), lags.including(Lags(age, age))
        return bound * np.exp(max(-rate, 0) * self.step), lags  # the scheme delays a return by up to a step

    @cached_property
    def _parts(self) -> list[tuple[float, Kernel, Stages | None]]:
        return [(weight, part, self._stages(part)) for weight, part in self.kernel._without_atoms._terms]

    def _stages(self, part: Kernel) -> Stages | None:
        return Stages.of(part)

    def _reach(self, part: Kernel) -> float:
        return reach(part)


class SteppedAbsence(Absence):
    """An absence in the scheme. With q = z / (1 + h mu), and G[k] the mass of W beyond the age k h,

    back = SUM_{k>=1} (G[k - 1] - G[k]) q^k,        away = h SUM_{k>=0} G[k] q^k / (1 + h mu),        G[0] = m.
    """

    def __init__(self, kernel: Kernel | None, mortality: float, step: float) -> None:
        super().__init__(kernel, mortality)
        self.step, self.discount = step, math.log1p(step * mortality) / step

    def back(self, w: Array) -> Array:
        exponent = -(w + self.discount) * self.step
        return self.kernel.integral * np.exp(exponent) + np.expm1(exponent) * self._later(w)

    def away(self, w: Array) -> Array:
        return self.step * (self.kernel.integral + self._later(w)) / (1 + self.step * self.mortality)

    def _later(self, w: Array) -> Array:
        """SUM_{k>=1} G[k] q^k."""
        exponent, total = -(w + self.discount) * self.step, np.zeros(len(w), complex)
        for age, mass in self.kernel._atoms:  # a geometric series
            terms = max(math.ceil(age * JUST_BEFORE / self.step) - 1, 0)
            ratio = np.expm1(terms * exponent) / np.where(exponent == 0, 1, np.expm1(exponent))
            total += mass * np.exp(exponent) * np.where(exponent == 0, terms, ratio)
        for weight, part, _ in self._parts:
            total += weight / self.step * self._sums[part][0](w)
        return total

    @cached_property
    def _sums(self) -> dict[Kernel, tuple[Callable[[Array], Array], float]]:
        return {part: self._sum(part, stages) for _, part, stages in self._parts}

    def _sum(self, part: Kernel, stages: Stages | None) -> tuple[Callable[[Array], Array], float]:
        """w -> h SUM_{k>=1} G[k] q^k for one part of the kernel, and the w + discount down to which it is reliable."""
        inside = self.discount if part.mean == math.inf else 0.0  # then only death makes G integrable
        # SciPy may give a survival function as 1 - cdf, whose tail is noise. The tabulated density has a smooth one.
        survival = partial(Function._survival, part) if isinstance(part, Function) else part.survival

        def beyond(t: Array) -> Array:
            return part.integral * survival(t) * np.exp(-inside * t)

        remaining = stages.beyond() if stages else Function(beyond, part.breakpoints)
        grid = GridTransform(remaining, self.step)
        lowest = grid.reach
        if not (part._abscissa or inside) and -math.inf < (x := max(lowest, reach(part))) < 0:
            # A heavy tail's G ends where its density is no longer followed, which must not pass for convergence.
            at = np.array([x + 0j])
            expected = part._laplace(at)[0].real * part.mean
            if not abs(GridTransform(remaining, self.step)(at)[0]) < _DIVERGED * expected:
                lowest = 0.0
        return lambda w: grid(w + (self.discount - inside)), lowest + inside

    def _stages(self, part: Kernel) -> Stages | None:
        stages = Stages.of(part)
        return stages if stages and not stages.delay else None

    def _reach(self, part: Kernel) -> float:
        return max(reach(part), self._sums[part][1] if part in self._sums else -math.inf)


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
