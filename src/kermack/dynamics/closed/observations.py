"""The counts that a closed epidemic predicts, from runs of product integration whose nodes include their ends."""

from functools import lru_cache

import numpy as np

from kermack._checks import Array
from kermack._errors import unknown
from kermack.core.contract import Mismatch
from kermack.core.reports import Reports, exponential_rate, extrapolated
from kermack.dynamics.closed import refine, stepping
from kermack.dynamics.closed.extinction import without_extinct
from kermack.dynamics.closed.schemes import Grid, ProductTrapezoid
from kermack.dynamics.closed.system import Channel, System
from kermack.kernels.base import Kernel
from kermack.kernels.distributions import Gamma
from kermack.kernels.grid import cell_moments
from kermack.numerics.budget import most_steps
from kermack.quadrature.history import convolve

_MOST_VALUES = 4e6  # steps times channels, which take about a second
_FEWEST_CELLS = 16  # arbitrary
_SHARED_PARTS = 8  # most tolerances need the runs of 1, 2, 4 and 8 parts
_KEPT, _LONGEST_KEPT = 16, 2**11  # quadratures, and their cells: some megabytes (arbitrary)


class _Nested(ProductTrapezoid):
    """Product integration whose first runs share one quadrature of each kernel, which is most of a short run's cost."""

    powers = (2, 4, 6)  # type: ignore[assignment]

    def __init__(self) -> None:
        self._levels: dict[int, dict[float, Array]] = {}

    def weights(self, grid: Grid, kernel: Kernel) -> Array:
        falling, rising = self._moments(grid, kernel)
        return falling + np.append(0, rising[:-1])

    def forcing(self, grid: Grid, initial: Kernel) -> Array:
        return self._moments(grid, initial).sum(axis=0)

    def observe(self, grid: Grid, kernels: list[Kernel], changes: Array) -> Array:
        return convolve([self.forcing(grid, kernel) for kernel in kernels], changes) / grid.step

    def _moments(self, grid: Grid, kernel: Kernel) -> Array:
        total = np.zeros((2, grid.length))
        for weight, part in kernel._terms:
            if id(part) not in self._levels:
                # A fit often keeps its kernel but for a factor, and a Gamma is known by its parameters.
                find = _kept_levels if isinstance(part, Gamma) and grid.length <= _LONGEST_KEPT else _levels
                self._levels[id(part)] = find(part, grid.step, grid.length)
            moments = self._levels[id(part)].get(grid.step)
            if moments is None or moments.shape[1] < grid.length:
                moments = grid.moments(part)
            total += weight * moments[:, : grid.length]
        return total


def _levels(kernel: Kernel, step: float, count: int) -> dict[float, Array]:
    """The moments of its cells, by the step. A hat function is a sum of those of half its width."""
    fine = step / _SHARED_PARTS
    levels = {fine: np.array(cell_moments(kernel, fine, _SHARED_PARTS * count))}
    while fine < step:
        falling, rising = levels[fine]
        middle = (rising[::2] + falling[1::2]) / 2
        fine *= 2
        levels[fine] = np.array([falling[::2] + middle, rising[1::2] + middle])
    return levels


_kept_levels = lru_cache(_KEPT)(_levels)


def counts(system: System, groups: tuple[str, ...], reports: Reports) -> Array:
    """The new cases, or a series such as the prevalence."""
    reports.refuse_start("infected= and immune=")
    shares = reports.shares(groups)
    watched = None if reports.observe == "cases" else _watched(system, reports)
    system = without_extinct(system.until(reports.end).during(reports.end))
    scheme, first = _Nested(), _cells_per_count(system, reports, watched or ())
    at_start = np.array([c.amount * c.initial._density(reports.times) for c in watched or ()])

    def run(parts: int) -> Array:
        cells = first * parts
        step = reports.spacing / cells
        done = stepping.advance(system, scheme, step, reports.count * cells + 1)
        cases = done.changes[: system.groups]
        if watched is None:
            return reports.reported(shares @ cases[:, 1:], step)
        return shares @ (scheme.observe(done.grid, [c.kernel for c in watched], cases)[:, cells::cells] + at_start)

    channels = len(system.channels)
    most = min(most_steps(channels), _MOST_VALUES / min(channels, _FEWEST_CELLS))
    powers = refine._powers(system, scheme)
    return extrapolated(run, lambda parts: reports.count * first * parts / most, powers, reports.rtol)


def _watched(system: System, reports: Reports) -> tuple[Channel, ...]:
    """For each group, the share of its cases who are counted, by age of infection."""
    known = dict.fromkeys(["cases", "prevalence", *(name for name in system.observed if "infectivity" not in name)])
    if not isinstance(reports.observe, str) or reports.observe not in known:
        raise Mismatch(str(unknown("series to observe:", reports.observe, known)))
    reports.refuse_delay()
    if reports.observe in system.observed:
        return tuple(system.observed[reports.observe])
    channels = system.channels[: system.groups]
    if not all(exponential_rate(c.kernel) and c.initial is c.kernel for c in channels):
        raise Mismatch(
            'observe="prevalence" needs to know how long cases stay infected: give the model still_infected=, such as '
            "k.survival for a period of density k. Only an exponential infectivity is read as that of the SIR model"
        )
    shares = [c.kernel / float(c.kernel(0.0)) for c in channels]
    return tuple(Channel(share, share, c.amount) for share, c in zip(shares, channels, strict=True))


def _cells_per_count(system: System, reports: Reports, watched: tuple[Channel, ...]) -> int:
    number = system.most_hazard(system.mixing, system.susceptible) * system.course.factor_range[1]
    scales = system.each(lambda kernel: refine._time_scale(kernel, number))
    longest = min(2 * min(scales), system.course.time_scale, reports.end / _FEWEST_CELLS)
    kernels = [kernel for c in (*system.channels, *watched) for kernel in (c.kernel, c.initial)]
    ages = {age for kernel in [*kernels, *filter(None, [reports.delay])] for age in kernel.breakpoints}
    return reports.cells_per_count(longest, [*system.dates, *system.course.kinks, *sorted(ages)])
