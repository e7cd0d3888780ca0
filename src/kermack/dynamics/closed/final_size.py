"""Where a closed epidemic ends: log(S(0) / S) = mixing (initial mass + kernel mass x cases).

This is the final size relation. Where contacts change, or with NSFD, a run comes first and the relation closes it.
Invariant: the hazard so far and the hazard still to come add up to the final one, and the residual is checked.
"""

import math
from dataclasses import replace

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError, warn
from kermack.dynamics.closed import verify
from kermack.dynamics.closed.extinction import can_die_out, support, without_extinct
from kermack.dynamics.closed.implicit import largest_root
from kermack.dynamics.closed.refine import refine
from kermack.dynamics.closed.schemes import Scheme
from kermack.dynamics.closed.stepping import DATE_DIGITS, Series, advance, state, state_with_pending
from kermack.dynamics.closed.system import Channel, System
from kermack.dynamics.closed.thresholds import NextGenerationMatrix
from kermack.numerics.budget import count_steps, most_steps
from kermack.numerics.perron import irreducible_blocks, perron_root, reached_from

_VANISHING = 1e-14  # arbitrary: the share of each group that stands for a vanishing seed
_THRESHOLD = 1 + 1e-14  # a reproduction number must pass 1 by more than rounding

# An NSFD run is doubled in length until its final size settles. All four are arbitrary.
_FIRST_STEPS = 512
_MOST_VALUES = 4e7  # steps times channels
_MOST_TO_COME = 0.01  # the share of the final hazard that may be left to the relation
_SETTLED = 1e-10  # the relative change from one length to the next


def final_hazard(system: System, scheme: Scheme, step: float | None, rtol: float) -> tuple[Array, float]:
    """log(S(0) / S(infinity)) for each group, and the residual of the relation that it solves."""
    masses = NextGenerationMatrix(system, scheme, step).masses()
    d = system.groups
    start = {"hazard": np.zeros((d, 1)), "exposure": np.zeros((len(masses), 1))}
    if not system.seeded.any():
        # A vanishing seed takes off only after every date, and only where it is left and can sustain itself.
        seeds = [
            Channel(c.kernel, c.kernel, _VANISHING * n)
            for c, n in zip(system.channels, system.susceptible, strict=False)
        ]
        system = without_extinct(replace(system, channels=(*seeds, *system.channels[d:])))
        system = replace(system, dates=(), mixing=system.mixing[-1:])
        matrix = system.coupling(masses) * system.susceptible
        active = np.zeros(d, dtype=bool)
        for block in irreducible_blocks(matrix):
            active[block] = perron_root(matrix[np.ix_(block, block)]) > _THRESHOLD
        if not (scheme.rational and active.any()):
            return _remainder(system, masses, np.zeros(len(masses)), start, active)[:2]

    if can_die_out(system):
        system = surviving(system, scheme, step)
    forced = forced_totals(system, scheme, step, masses)
    if step is not None and scheme.rational:
        return _by_running(system, scheme, step, masses, forced)
    if system.dates and step is None:
        start = state_at(system, scheme, None, system.dates[-1], rtol)
        due = _due(system, masses, forced, start["hazard"][:, -1])
        verify.exposure_is_conserved(due, start["exposure"][:, -1], start["pending"][:, -1], rtol)
    elif system.dates and step is not None:
        start = state(system, scheme, step, count_steps(system.dates[-1], step, len(masses)) + 1)
    return _remainder(system, masses, forced, start)[:2]


def forced_totals(system: System, scheme: Scheme, step: float | None, masses: Array) -> Array:
    """What the initial cases add to each channel over all time."""
    if system.pooled and scheme.pools:
        return masses * system.infected
    totals = system.each(lambda initial: scheme.forcing_total(step or 0.0, initial), initial=True)
    return np.array([channel.amount for channel in system.channels]) * totals


def state_at(system: System, scheme: Scheme, step: float | None, end: float, rtol: float) -> Series:
    """A run whose last node is at `end`, with what the rest of the epidemic depends on."""
    if step is None:
        return refine(state_with_pending, system.until(end), scheme, end, rtol)[0]
    return state(system, scheme, step, round(end / step))


def surviving(system: System, scheme: Scheme, step: float | None) -> System:
    """The system without what has died out, in the model or on the scheme's grid."""
    living = without_extinct(system)
    if not np.array_equal(living.mixing, without_extinct(system, to_underflow=True).mixing):
        cause = "transmission stops for so long that the infectivity left is too small for a float"
        remedy = "If the infection is meant to die out, end the kernel with kernels.Function(k, support=...)."
        if step is not None and scheme.rational:
            raise ConvergenceError(f"{cause}, and the NSFD final size needs the whole epidemic. {remedy}")
        warn(f"{cause}. A run shows no further cases, but the final size counts a wave after the last date. {remedy}")
    if step is None:
        return living

    # A grid can miss the last of an infectious period. Run on for that long, and see what still flows.
    last = count_steps(system.dates[-1], step, len(system.channels))
    ends = [system.each(lambda k: max(support(k), default=(0, 0))[1], initial=first) for first in (False, True)]
    longest = np.max(ends, axis=0)
    watched = longest <= 2 * system.dates[-1]  # whatever lasts longer is still there if it ever was
    if not watched.any():
        return living
    nodes = last + math.ceil(longest[watched].max() / step) + scheme.order + 2
    first_step = int(round(system.dates[-1] / step, DATE_DIGITS)) + 1
    flowing = advance(living, scheme, step, nodes).flows[:, first_step:].any(axis=1)
    mixing = living.mixing.copy()
    mixing[-1] *= reached_from(living.feeds(-1), flowing | ~watched)
    if not np.array_equal(mixing, living.mixing):
        warn(
            f"at step={step:g} the scheme loses an infection that outlasts the last change in the model. "
            "Use a smaller step, or none."
        )
    return replace(living, mixing=mixing)


def _due(system: System, masses: Array, forced: Array, hazard: Array) -> Array:
    return total_exposure(system, masses, forced, -system.susceptible * np.expm1(-hazard))


def total_exposure(system: System, masses: Array, forced: Array, cases: Array) -> Array:
    """The integral of each channel over all time, if there were no further cases."""
    return system.through(lambda c, y: forced[c] + masses[c] * y, cases)


def hazard_to_come(
    system: System, masses: Array, pending: Array, initial: Array, hazard: Array, active: Array
) -> tuple[Array, float]:
    """Solve the relation with the last mixing, among initial exp(-hazard) susceptibles: its root and its residual."""
    g = system.mixing[-1] @ pending
    coupling = np.ascontiguousarray(system.coupling(masses, -1))
    rest = np.empty(len(g))
    largest_root(g, coupling, initial, hazard, active, rest)
    return rest, verify.final_size_residual(g, coupling, initial * np.exp(-hazard), rest, active)


def _remainder(
    system: System, masses: Array, forced: Array, so_far: Series, active: Array | None = None
) -> tuple[Array, float, Array]:
    """Finish from the last node of `so_far`: the final hazard, the residual, and the part still to come."""
    hazard, initial = so_far["hazard"][:, -1].copy(), np.array(system.susceptible)
    due = _due(system, masses, forced, hazard)
    pending = so_far["pending"][:, -1] if "pending" in so_far else due - so_far["exposure"][:, -1]
    # What is left may be lost in rounding, yet any at all starts a second wave. Extinct channels have no mixing.
    if active is None:
        active = system.mixing[-1] @ due > 0
    rest, residual = hazard_to_come(system, masses, pending, initial, hazard, active)
    return hazard + rest, residual, rest


def _by_running(system: System, scheme: Scheme, step: float, masses: Array, forced: Array) -> tuple[Array, float]:
    """The NSFD relation depends on the path. Once the steps are small, log(1 + x) is x and it closes."""
    steps = max(_FIRST_STEPS, count_steps(system.dates[-1], step, len(masses)) + 1 if system.dates else 0)
    previous = np.full(system.groups, np.inf)
    while steps <= min(most_steps(len(masses)), _MOST_VALUES / len(masses)):
        hazard, residual, rest = _remainder(system, masses, forced, state(system, scheme, step, steps))
        if np.all((rest <= _MOST_TO_COME * hazard) & (np.abs(hazard - previous) <= _SETTLED * hazard)):
            return hazard, residual
        previous, steps = hazard, 2 * steps
    raise ConvergenceError(
        f"the NSFD final size needs the whole epidemic, which had not ended after {steps // 2:,} steps. "
        "Use a larger step, or leave it out for the continuous final size."
    )
