"""The final size under vaccination, or under a factor that is a function of time: a run, and bounds on the rest.

No relation holds for such an epidemic, but two bound what follows a time T. The upper one is the final size relation
with the highest factor still to come and no more vaccination. The lower one has the lowest factor, and all the
vaccination at once. T is doubled until they meet. A function's future is read from samples, far beyond any run.

Invariant: the final size lies between the bounds, and is given only if they agree to the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError, ModelError, collecting
from kermack.core.over_time import Factor, factor_at, known_dates
from kermack.dynamics.closed import verify
from kermack.dynamics.closed.course import Curve
from kermack.dynamics.closed.extinction import can_die_out
from kermack.dynamics.closed.final_size import forced_totals, hazard_to_come, state_at, surviving, total_exposure
from kermack.dynamics.closed.schemes import Scheme
from kermack.dynamics.closed.system import System
from kermack.dynamics.closed.thresholds import NextGenerationMatrix
from kermack.kernels.steps import Steps
from kermack.numerics.budget import count_steps

# These four are arbitrary.
_FIRST_GENERATIONS = 8  # the first T, in generation times, unless a date is later
_DOUBLINGS = 10
_AHEAD = np.geomspace(1, 1e7, 2**14)  # the times at which a function's future is sampled, over the first T
_SEARCH_RTOL = 1e-4  # of the runs that only look for T
_EVERYONE = 1500  # twice the hazard at which exp(-W) underflows, which allows for a rough sum
_UNDERFLOW = 1e-280  # an absolute allowance, for values that have lost their digits


class Ending(NamedTuple):
    """Where each group ends."""

    hazard: Array  # log(S(0) / S), by infection and vaccination together
    cases: Array
    vaccinated: Array
    residual: float  # in log(S): how far the bounds are apart


def bracketed_ending(system: System, scheme: Scheme, step: float | None, rtol: float) -> Ending:
    """Run until the bounds on the rest of the epidemic agree to `rtol`, or refuse."""
    if not system.seeded.any():
        raise ModelError(
            "with vaccination, or over_time as a function, the final size depends on when the epidemic takes off, "
            "so a vanishing seed will not do: set infected"
        )
    matrix = NextGenerationMatrix(system, scheme, step)
    # A power of 2 lets the grid have round dates on its nodes, without which a run converges far more slowly.
    first = 2.0 ** math.ceil(math.log2(max([_FIRST_GENERATIONS * matrix.generation_time(), *system.dates])))
    future = _Future(system, first, rtol)

    for doublings in range(_DOUBLINGS + 1):
        end = first * 2**doublings
        if step is not None:
            end = step * max(count_steps(end, step, len(system.channels)) + 1, scheme.order)
        attempt = partial(_attempt, system.during(end), scheme, step, matrix.masses(), future, end, rtol)
        with collecting():  # the run that counts gives the same warnings
            is_over = attempt(max(_SEARCH_RTOL, rtol)) is not None
        if is_over and (ending := attempt(rtol)):
            return ending
    cause = "over_time does not settle" if np.ptp(future.factor_range(end)) else "it is still going on"
    raise ConvergenceError(
        f"the epidemic cannot be shown to be over by time {end:.6g}: {cause}, and further cases cannot be ruled out. "
        "For the cases up to a time of your choice, use simulate(t_end)."
    )


class _Future:
    """What the factor on the contacts and the vaccination will do after a time, from `first` on."""

    def __init__(self, system: System, first: float, rtol: float) -> None:
        dates = known_dates(system.over_time)
        self._times = np.union1d(first * _AHEAD, dates[dates > first])
        self._factors = _sampled("over_time", system.over_time, self._times)
        keys = [id(rate) if callable(rate) else rate for rate in system.vaccination]
        rates = dict(zip(keys, system.vaccination, strict=True))
        to_come = {key: self._to_come(rate, rtol) for key, rate in rates.items()}
        self._vaccination = [to_come[key] for key in keys] or [lambda _: 0.0] * system.groups

    def vaccine_hazard(self, end: float) -> Array:
        """The integral of each group's rate from `end` on. What came before is left to the run, which looks closer."""
        return np.array([to_come(end) for to_come in self._vaccination])

    def factor_range(self, end: float) -> tuple[float, float]:
        later = self._factors[max(int(np.searchsorted(self._times, end)) - 1, 0) :]
        return float(later.min()), float(later.max())

    def _to_come(self, rate: Factor, rtol: float) -> Callable[[float], float]:
        """The integral of a rate of vaccination after a time."""
        if not callable(rate):
            return lambda _: math.inf if rate else 0.0
        if isinstance(rate, Steps):
            given = rate.values > 0
            return lambda end: float(np.diff(np.maximum(rate.edges, end))[given] @ rate.values[given])
        if np.trapezoid(_sampled("vaccination", rate, self._times), self._times) > _EVERYONE:
            return lambda _: math.inf
        last = float(self._times[-1])
        curve = Curve("vaccination", rate, last, also=self._times[:-1])

        def to_come(end: float) -> float:
            return float(np.ptp(curve.integral(np.array([min(end, last), last]))))

        if to_come(last / 10) > rtol:
            raise ConvergenceError(
                f"vaccination has neither ended nor reached everyone by time {last:.3g}, so it is not known how many "
                "stay susceptible. Give it an end, or use simulate(t_end)."
            )
        return to_come


def _sampled(name: str, factor: Factor | None, times: Array) -> Array:
    try:
        return factor_at(name, factor, times)
    except ModelError as failure:
        raise ConvergenceError(
            f"a final size needs {name} at all later times, but {failure}. Define it for all times, as with "
            "min(t, ...) or NumPy's exp in place of math's, or use simulate(t_end)."
        ) from None


def _attempt(
    system: System,
    scheme: Scheme,
    step: float | None,
    masses: Array,
    future: _Future,
    end: float,
    rtol: float,
    run_rtol: float,
) -> Ending | None:
    """The ending, if a run to `end` brings the bounds together."""
    lowest, highest = future.factor_range(end)
    contacts = system.course.contacts
    if highest and contacts and end in contacts.pauses:
        return None  # the last stage has no mixing, and does not stand for what follows
    if can_die_out(system):
        system = surviving(system, scheme, step)
    forced = forced_totals(system, scheme, step, masses)
    so_far = {name: values[:, -1] for name, values in state_at(system, scheme, step, end, run_rtol).items()}

    hazard, zeros = so_far["hazard"], np.zeros(system.groups)
    vaccine_hazard = so_far.get("vaccine_hazard", zeros)
    cases = so_far.get("cases", -system.susceptible * np.expm1(-hazard))
    due = total_exposure(system, masses, forced, cases)
    if step is None:
        verify.exposure_is_conserved(due, so_far["exposure"], so_far["pending"], run_rtol)
    pending = np.maximum(so_far.get("pending", due - so_far["exposure"]), 0)

    def rest(factor: float, spent: Array) -> tuple[Array, Array]:
        """The hazard and the cases to come, at a constant factor and with S = S(0) exp(-spent)."""
        steady = replace(system, mixing=factor * system.mixing[-1:], dates=())
        left = system.susceptible * np.exp(-spent)
        to_come = hazard_to_come(steady, masses, pending, left, zeros, steady.mixing[0] @ due > 0)[0]
        return to_come, -left * np.expm1(-to_come)

    still_offered = future.vaccine_hazard(end)
    spent = hazard + vaccine_hazard + still_offered
    most, most_cases = rest(highest, hazard + vaccine_hazard)
    least, least_cases = rest(0.0 if scheme.rational else lowest, spent)  # NSFD infects fewer than the relation
    gap = np.where(system.susceptible * np.exp(-spent - least) > 0, np.abs(most - least), 0)
    if (gap > rtol).any() or (most_cases - least_cases > rtol * (cases + least_cases) + _UNDERFLOW).any():
        return None

    # Whoever is not infected from now on is vaccinated with the same chance, to within the gap between the bounds.
    more_cases = (least_cases + most_cases) / 2
    escaping = system.susceptible * np.exp(-hazard - vaccine_hazard - (least + most) / 2)
    vaccinated = so_far.get("vaccinated", zeros) - escaping * np.expm1(-still_offered)
    return Ending(spent + (least + most) / 2, cases + more_cases, vaccinated, float(gap.max()))
