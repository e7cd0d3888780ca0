"""Run a scheme at a fixed step: set up its recurrence, march it, and read the series off the result.

Invariant, checked on every run: the new cases of all steps add up, with the vaccinated, to the fall of S.
"""

import math
from dataclasses import dataclass

import numpy as np

from kermack._checks import Array
from kermack._progress import chunks
from kermack.dynamics.closed import verify
from kermack.dynamics.closed.course import cases_and_vaccinated, unvaccinated_midway
from kermack.dynamics.closed.march import march
from kermack.dynamics.closed.schemes import Grid, ProductTrapezoid, Scheme
from kermack.dynamics.closed.system import Channel, System
from kermack.kernels.base import Kernel
from kermack.quadrature.history import new_history
from kermack.quadrature.history_plan import padded

Series = dict[str, Array]  # name -> (rows, nodes)
DATE_DIGITS = 9  # of a date, in steps: enough to drop the rounding of date / step, and otherwise arbitrary
_CHUNK_VALUES, _LEAST_CHUNK = 65_536, 32  # arbitrary: about so many values, and at least so many nodes, in one call


@dataclass(frozen=True)
class Recurrence:
    """A finished recurrence. Arrays have the nodes along their last axis."""

    grid: Grid
    weights: list[Array]  # of each channel
    hazard: Array  # u
    changes: Array  # D y of each channel; for the groups, the new cases
    flows: Array  # D Phi of each channel
    vaccine: Series  # "vaccine_hazard", "cases" and "vaccinated"; empty without vaccination, when u gives the cases


def advance(system: System, scheme: Scheme, step: float, nodes: int) -> Recurrence:
    """Solve the recurrence of `scheme` on so many nodes."""
    d, known = system.groups, scheme.starts
    grid = Grid(step, padded(nodes))
    pooled = system.pooled and scheme.pools
    forcing = [] if pooled else system.each(lambda initial: scheme.forcing(grid, initial), initial=True)
    weights = system.each(lambda kernel: grid.once(scheme, kernel, lambda: scheme.weights(grid, kernel)))
    history = new_history(weights, nodes, grid.plans)
    for row, channel, added in zip(history.far, system.channels, forcing, strict=False):
        np.multiply(added[:-1], channel.amount, out=row[1:])
    if pooled:
        history.x[0, 0] = system.channels[0].amount
    hazard = np.zeros((d, nodes))

    def run_start(other: Scheme) -> tuple[Array, Array]:
        done = advance(system, other, step, known)
        return done.hazard, np.cumsum(done.flows, axis=1)

    hazard[:, :known], first_flows = scheme.start(system, grid, weights, history, run_start)

    instant = np.array([row[0] for row in weights])
    stage, stages = _stages(system, step, nodes)
    mixing = np.ascontiguousarray(system.folded(instant, stages))
    coupling = mixing[..., :d] * instant[:d]
    gains = (coupling @ system.susceptible).max(axis=1)
    initial, shedding, carry = np.array(system.susceptible), np.array(system.shedding), np.zeros(d)
    factors, vaccine_hazard = system.course.mean_factors(step, nodes), system.course.vaccine_hazard(step, nodes)
    unvaccinated = unvaccinated_midway(vaccine_hazard) if system.vaccination else None
    arrays = (hazard, carry, initial, mixing, coupling, gains, stage, factors, unvaccinated, instant, shedding)
    padded_groups = 2 ** d.bit_length()  # the next power of 2
    for start, stop in chunks(nodes, max(_CHUNK_VALUES // padded_groups, _LEAST_CHUNK)):
        march(history, *arrays, scheme.rational, known, start, stop)

    flows = history.far[:, :nodes]
    flows[:, :known] = first_flows
    history.x[:, 0] = 0
    vaccine = {}
    if system.vaccination:
        cases, vaccinated = cases_and_vaccinated(initial, hazard, vaccine_hazard)
        vaccine = {"vaccine_hazard": vaccine_hazard, "cases": cases, "vaccinated": vaccinated}
        removed = history.x[:d, :nodes] + np.diff(vaccinated, prepend=0)
        verify.cases_are_conserved(initial, hazard + vaccine_hazard, removed)
    else:
        verify.cases_are_conserved(initial, hazard, history.x[:d, :nodes])
    return Recurrence(grid, weights, hazard, history.x[:, :nodes], flows, vaccine)


def _dates_in_steps(system: System, step: float) -> list[float]:
    """The dates, in steps. One that is a rounding away from a node is on it."""
    return [round(date / step, DATE_DIGITS) for date in system.dates]


def stages_at_nodes(system: System, step: float, nodes: int) -> Array:
    """The stage at each node. A node at a date has the one that begins there."""
    return np.searchsorted(_dates_in_steps(system, step), np.arange(nodes), side="right")


def _stages(system: System, step: float, nodes: int) -> tuple[Array, Array]:
    """Which mixing matrix each step uses. A step with a date inside it gets the average over time."""
    stage, matrices = np.zeros(nodes, dtype=np.int32), list(system.mixing)
    places = _dates_in_steps(system, step)
    for k, place in enumerate(places, start=1):
        stage[int(place) + 1 :] = k
    for n in {int(place) for place in places if place % 1 and place < nodes - 1}:
        shares = np.diff(np.clip(np.array(places) - n, 0, 1), prepend=0, append=1)
        if system.course.contacts:  # each stage counts by its part of the factor's integral
            parts = np.diff(system.course.contacts.integral(step * (n + np.append(0, np.cumsum(shares)))))
            shares = parts / parts.sum() if parts.any() else shares
        stage[n + 1] = len(matrices)
        matrices.append(np.tensordot(shares, system.mixing, axes=1))
    return stage, np.array(matrices)


def series(system: System, scheme: Scheme, step: float, steps: int) -> Series:
    """What a run reports at its nodes: "hazard", "channels", "incidence", and whatever the system observes."""
    return read_off(system, scheme, advance_past(system, scheme, step, steps), steps)


def advance_past(system: System, scheme: Scheme, step: float, steps: int) -> Recurrence:
    """`advance`, with spare nodes for differences centred on the last one."""
    return advance(system, scheme, step, steps + 1 + scheme.spare_nodes)


def read_off(system: System, scheme: Scheme, done: Recurrence, steps: int) -> Series:
    """The `series` of a finished recurrence, on its first `steps` steps."""
    count, d, step = steps + 1, system.groups, done.grid.step
    # Across a date the incidence jumps, and a high-order difference would ring.
    reader = ProductTrapezoid() if (system.dates or system.varies) and not scheme.explicit else scheme

    def observe(channels: tuple[Channel, ...], changes: Array) -> Array:
        values = reader.observe(done.grid, [c.kernel for c in channels], changes)[:, :count]
        for row, channel in zip(values, channels, strict=True):
            row += channel.amount * _initial_values(done.grid, channel)[:count]
        return np.maximum(values, 0, out=values)

    if scheme.explicit:
        channels, incidence = done.flows[:, 1:] / step, done.changes[:d, 1:] / step
    else:
        channels = observe(system.channels, done.changes)
        incidence = incidence_at_nodes(system, step, done.hazard[:, :count], channels)
        if system.course.contacts:
            incidence *= system.course.contacts.at_nodes(step, count)
        if done.vaccine:
            incidence *= np.exp(-done.vaccine["vaccine_hazard"][:, :count])
    observed = {name: observe(by_group, done.changes[:d]) for name, by_group in system.observed.items()}
    observed |= {name: values[:, :count] for name, values in done.vaccine.items()}
    return {"hazard": done.hazard[:, :count], "channels": channels, "incidence": incidence, **observed}


def incidence_at_nodes(system: System, step: float, hazard: Array, channels: Array) -> Array:
    """S times the force of infection, before any factor over time and any vaccination."""
    incidence = np.negative(hazard)
    np.exp(incidence, out=incidence)
    incidence *= system.susceptible[:, None]
    firsts = [0, *map(math.ceil, _dates_in_steps(system, step))]
    for mixing, first, last in zip(system.mixing, firsts, [*firsts[1:], None], strict=True):
        incidence[:, first:last] *= mixing @ channels[:, first:last]
    return incidence


def state(system: System, scheme: Scheme, step: float, steps: int) -> Series:
    """What the rest of an epidemic depends on: "hazard", and "exposure", the integral of each channel."""
    done = advance(system, scheme, step, max(steps, scheme.order) + 1)
    return {"hazard": done.hazard, "exposure": np.cumsum(done.flows, axis=1), **done.vaccine}


def state_with_pending(system: System, scheme: Scheme, step: float, steps: int) -> Series:
    """`state` for product integration, and at every node the integral of each channel beyond the last: "pending".

    It is a sum of positive terms, so it keeps its digits however little is left.
    """
    done = advance(system, scheme, step, steps + 1)

    def beyond(kernel: Kernel) -> Array:
        """The mass beyond each node."""
        last = kernel.integral * kernel.survival(steps * step) if kernel.integral else 0.0
        return np.cumsum(np.append(last, done.grid.masses(kernel)[:steps][::-1]))[::-1]

    to_come = np.array(system.each(lambda kernel: beyond(kernel)[1:] + done.grid.moments(kernel)[1, :steps]))
    pending = (done.changes[:, :0:-1] * to_come).sum(axis=1)
    pending += np.array(system.each(lambda k: beyond(k)[-1], initial=True)) * [c.amount for c in system.channels]
    if system.shedding.size:
        pending[-1] += system.channels[-1].kernel.integral * system.shedding @ pending[:-1]
    exposure = np.cumsum(done.flows, axis=1)
    at_every_node = np.broadcast_to(pending[:, None], exposure.shape)
    return {"hazard": done.hazard, "exposure": exposure, "pending": at_every_node, **done.vaccine}


def _initial_values(grid: Grid, channel: Channel) -> Array:
    """Samples of the initial term; where it is infinite at 0, its mean over the first step."""
    initial = channel.initial

    def make() -> Array:
        first = initial._density(np.zeros(1))
        return np.append(first if first[0] < np.inf else grid.masses(initial)[0] / grid.step, grid.values(initial, 1))

    return grid.once("initial", initial, make)
