"""One sweep through the ages: the steady densities under given forces, and the forces that those would exert.

With the amplitudes u of the forces fixed, the steady model is the linear equation x' = delta(a; u) x, with jumps at the
doses. It is solved by Radau collocation. That gives the map G from u to the amplitudes that x exerts, whose fixed
points are the equilibria. Its Jacobian comes from a second sweep, with a source for each amplitude.

Invariant: people are conserved to rounding, on any mesh and for any u.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from kermack._checks import EPS, Array
from kermack._errors import ModelError
from kermack.compartments.ages import Ages
from kermack.compartments.description import Description
from kermack.compartments.forces import Force, forces_of
from kermack.compartments.processes import Dose, Infection, Inheritance
from kermack.compartments.profile import AgeProfile
from kermack.core.over_time import constant
from kermack.numerics.perron import perron_root, reached_from
from kermack.quadrature.chebyshev import merge_edges, polynomials, rule, spread
from kermack.quadrature.radau import radau
from kermack.reproduction.processes import Transition
from kermack.reproduction.transport import Transport

Delta = dict[tuple[int, int], Array]  # (target, source) -> rates; the diagonal holds minus all that leaves

_LAYER = 6.0  # e-folds of the fastest rate in the first piece after an edge
_GRADING = 3.0  # by which the pieces after it grow
_LIFETIMES = 60.0  # e-folds of the slowest death that the open class is followed for: 1e-26 of people are left
_INSIDE = 400 * EPS  # keeps the last node of a piece on this side of a jump at its end
_IMMORTAL = 1e-12  # a rate of death this far below the fastest rate is rounding
_STIFFEST = 1e13  # events on one cell; beyond it, people who move in a cycle are lost in rounding
_LEAST_SIZE = 1e-100  # of a compartment, relative to the population, that is worth scaling for


@dataclass(frozen=True)
class Sampled:
    """One force on a mesh."""

    force: Force
    span: slice  # of its amplitudes among all
    slots: Array  # (pieces, degree): the amplitudes at work on each piece, counted within the force
    into: Array  # (pieces, nodes, degree): the force of a unit amplitude, with the susceptibility
    reading: Array  # (pieces, nodes, degree): quadrature weights times the basis and the shape
    weights: dict[int, Array]  # by compartment: `by`
    mixing: Array  # with the constant `over_time`

    def read(self, densities: Array) -> Array:
        """(pieces, nodes) -> the integral against each basis function."""
        parts = np.einsum("pnq,pn->pq", self.reading, densities)
        return np.bincount(self.slots.ravel(), parts.ravel(), self.force.size)

    def infectious(self, x: Array) -> Array:
        """SUM_c by[c] x_c. Further axes of x are kept."""
        return sum(weight.reshape(weight.shape + (1,) * (x.ndim - 3)) * x[c] for c, weight in self.weights.items())  # type: ignore[return-value]

    def living(self, x: Array) -> Array:
        """What each reading is divided by."""
        if not self.force.per_capita:
            return np.ones(self.force.size)
        living = self.read(x.sum(axis=0))
        return np.where(living > 0, living, math.inf)  # a class with nobody in it infects nobody


@dataclass(frozen=True)
class Swept:
    """What one sweep gives."""

    u: Array
    x: Array  # (compartments, pieces, nodes)
    exerted: Array  # G(u)
    moved: dict[str, float]  # by each Dose and Inheritance, per unit of time
    newborn_response: Array  # (compartments, amplitudes): the derivative of x(0)
    transport: Transport  # of the scaled densities
    sizes: Array  # by which the compartments are scaled


def moves_without_forces(model: Description, ages: Ages, points: Array) -> Delta:
    """delta at these ages, from mortality and the transitions alone."""
    mortality = ages.sample("mortality", model.mortality, points)
    delta = {(c, c): -mortality for c in range(len(model.compartments))}
    for process in model.each(Transition):
        rate = constant(process.over_time) * ages.sample(f"the rate of {process.name}", process.rate, points)
        target = None if process.target is None else model.number_of(process.target)
        _add_move(delta, model.number_of(process.source), target, rate)
    return delta


def _add_move(delta: Delta, source: int, target: int | None, rate: Array) -> None:
    delta[source, source] = delta[source, source] - rate
    if target is not None:
        delta[target, source] = delta.get((target, source), 0) + rate


def steady_cells(model: Description, ages: Ages) -> Array:
    """The cells, and for an open class one more, long enough that nobody outlives it."""
    if not ages.is_open:
        return ages.cells
    m = len(model.compartments)
    generator, links = np.zeros((m, m)), np.zeros((m, m))
    for (i, j), rate in moves_without_forces(model, ages, np.array([ages.beyond])).items():
        generator[i, j] = rate[0]
    for process in model.processes:
        if process.target is not None:
            links[model.number_of(process.target), model.number_of(process.source)] = 1
    used = reached_from(links, np.arange(m) == 0)
    fastest = -generator.diagonal().min()
    slowest = fastest - perron_root(generator[np.ix_(used, used)] + fastest * np.eye(used.sum()))
    if not slowest > _IMMORTAL * fastest:
        raise ModelError(
            "max_age is infinite and some people never die, so the population grows without bound and has no steady "
            "state: give a mortality, or a finite max_age"
        )
    return np.append(ages.cells, ages.cells[-1] + _LIFETIMES / slowest)


def graded(cells: Array, fastest: Array) -> Array:
    """Edges that resolve the thin layer which a fast rate leaves after the start of each cell."""
    cuts = [cells]
    for lo, hi, rate in zip(cells[:-1], cells[1:], fastest, strict=True):
        if rate * (hi - lo) > _STIFFEST:
            raise ModelError(
                f"a rate of {rate:.3g} acts over the ages {lo:g} to {hi:g}, which is too many events in one life "
                "to compute with: check the units of the rates and of max_age"
            )
        layers = rate * (hi - lo) / _LAYER / 1.3  # so that the last piece is no sliver
        if layers > 1:
            cuts.append(lo + _LAYER / rate * _GRADING ** np.arange(math.ceil(math.log(layers, _GRADING))))
    return merge_edges(*cuts)


class Sweeper:
    """A model whose rates do not change in time, sampled on one mesh."""

    def __init__(self, model: Description, ages: Ages, edges: Array, degree: int) -> None:
        self.model, self.ages, self.edges, self.degree = model, ages, edges, degree
        self.points = np.minimum(spread(edges, radau(degree).nodes), edges[1:, None] * (1 - _INSIDE))
        self.points = np.maximum(self.points, edges[:-1, None])
        self.weights = np.diff(edges)[:, None] * radau(degree).weights
        self.delta = moves_without_forces(model, ages, self.points)
        self.sampled: list[Sampled] = []
        self.size = 0
        for force in forces_of(model, ages, degree - 2):
            self.sampled.append(self._sample(force, slice(self.size, self.size + force.size)))
            self.size += force.size
        self.doses: dict[int, list[Dose]] = {}  # after birth, by the piece that they begin
        for dose in model.each(Dose):
            if dose.age > 0:
                self.doses.setdefault(int(np.abs(edges[:-1] - dose.age).argmin()), []).append(dose)

    def _sample(self, force: Force, span: slice) -> Sampled:
        slots, basis = force.basis(self.points)
        into = force.susceptibility(self.points)[..., None] * basis
        reading = (force.shape(self.points) * self.weights)[..., None] * basis
        if isinstance(force.process, Inheritance) and not reading.any():
            raise ModelError(f"the fertility of {force.process.name} is 0 at every age that people reach")
        weights = {self.model.number_of(name): weight for name, weight in force.weights(self.points).items()}
        mixing = constant(force.process.over_time) * force.mixing
        return Sampled(force, span, slots[:, self.degree // 2], into, reading, weights, mixing)

    def moves(self, u: Array) -> Delta:
        """delta at the nodes, under the forces with these amplitudes."""
        delta = dict(self.delta)
        for one in self.sampled:
            if isinstance(one.force.process, Infection):
                _add_move(
                    delta, one.force.source, one.force.target, np.einsum("pnq,pq->pn", one.into, u[one.span][one.slots])
                )
        return delta

    def fastest(self, u: Array, cells: Array) -> Array:
        """The highest rate of leaving a compartment, on each cell."""
        on_pieces = np.max([-rate for (i, j), rate in self.moves(u).items() if i == j], axis=(0, 2))
        return np.maximum.reduceat(on_pieces, np.searchsorted(self.points[:, self.degree // 2], cells[:-1]))

    def newborns(self, u: Array) -> tuple[Array, Array, dict[str, float]]:
        """x at age 0 after all that happens at birth, its derivative by u, and the number whom each process moves."""
        x, response = np.zeros(len(self.model.compartments)), np.zeros((len(self.model.compartments), self.size))
        x[0] = constant(self.model.births)
        amplitude = {one.force.process.name: one.span.start for one in self.sampled}
        moved = {}
        for process in self.model.processes:
            if isinstance(process, Inheritance) or (isinstance(process, Dose) and process.age == 0):
                source, target = self.model.number_of(process.source), self.model.number_of(process.target)
                chance = coverage(process) if isinstance(process, Dose) else u[amplitude[process.name]]
                moved[process.name], change = chance * x[source], chance * response[source]
                if isinstance(process, Inheritance):
                    change[amplitude[process.name]] += x[source]
                x[target] += moved[process.name]
                x[source] *= 1 - chance
                response[target] += change
                response[source] -= change
        return x, response, moved

    def dosed(self, piece: int, x: Array, sizes: Array, moved: dict[str, float] | None = None) -> Array:
        """The scaled x, or each of its columns, after the doses at the start of a piece."""
        x = x.copy()
        for dose in self.doses[piece]:
            source, target = self.model.number_of(dose.source), self.model.number_of(dose.target)
            if moved is not None:
                moved[dose.name] = coverage(dose) * x[source] * sizes[source]
            x[target] += coverage(dose) * x[source] * sizes[source] / sizes[target]
            x[source] *= 1 - coverage(dose)
        return x

    def sweep(self, u: Array, infected_size: float = 1.0) -> Swept:
        """The steady densities under these forces.

        `infected_size` is roughly the share infected. Those compartments are scaled by it, or else their digits would
        be lost in the rounding of the others wherever the infected become susceptible again.
        """
        model, m = self.model, len(self.model.compartments)
        sizes = np.where(np.isin(model.compartments, model.infected), max(infected_size, _LEAST_SIZE), 1.0)
        delta = {(i, j): rate * (sizes[j] / sizes[i]) for (i, j), rate in self.moves(u).items()}
        transport = Transport(np.diff(self.edges), delta, m, radau)
        responses, leaving = transport.respond(np.zeros((m, *self.points.shape, 0)))
        state, newborn_response, moved = self.newborns(u)
        state, entering = state / sizes, np.empty((len(leaving), m))
        for piece, onward in enumerate(leaving):
            entering[piece] = self.dosed(piece, state, sizes, moved) if piece in self.doses else state
            state = onward @ entering[piece]
        x = sizes[:, None, None] * np.einsum("cpnk,pk->cpn", responses, entering)
        x[~self._entered(delta, entering[0])] = 0  # or rounding would keep an absent strain going
        exerted = [one.mixing @ (one.read(one.infectious(x)) / one.living(x)) for one in self.sampled]
        return Swept(u, x, np.concatenate([np.zeros(0), *exerted]), moved, newborn_response, transport, sizes)

    def _entered(self, delta: Delta, newborns: Array) -> Array:
        """Which compartments anyone reaches."""
        entered = newborns != 0
        links = [pair for pair, rate in delta.items() if pair[0] != pair[1] and rate.any()]
        number = self.model.number_of
        links += [(number(dose.target), number(dose.source)) for doses in self.doses.values() for dose in doses]
        while new := [target for target, source in links if entered[source] and not entered[target]]:
            entered[new] = True
        return entered

    def jacobian(self, swept: Swept) -> Array:
        """dG / du. Each amplitude moves people as a source, and each piece passes on its response."""
        m, x, sizes = len(self.model.compartments), swept.x, swept.sizes
        sources = []
        for one in self.sampled:
            flow = one.into * x[one.force.source][..., None]
            sources.append(np.zeros((m, *flow.shape)))
            sources[-1][one.force.source] = -flow / sizes[one.force.source]
            sources[-1][one.force.target] = flow / sizes[one.force.target]
        responses, leaving = swept.transport.respond(np.concatenate(sources, axis=3))
        responses = responses * sizes[:, None, None, None]

        readings = []
        for one in self.sampled:
            living = one.living(x)
            reading = one.reading.swapaxes(1, 2) / living[one.slots][..., None]
            readings.append(reading @ one.infectious(responses))
            if one.force.per_capita:  # the quotient rule
                share = one.read(one.infectious(x)) / living
                readings[-1] -= share[one.slots][..., None] * (reading @ responses.sum(axis=0))
        outcomes = np.concatenate([leaving, *readings], axis=1)
        amplitudes = np.hstack([one.span.start + one.slots for one in self.sampled])

        state, jacobian = swept.newborn_response / sizes[:, None], np.zeros((self.size, self.size))
        for piece, (response, at_work) in enumerate(zip(outcomes, amplitudes, strict=True)):
            outcome = response[:, :m] @ (self.dosed(piece, state, sizes) if piece in self.doses else state)
            outcome[:, at_work] += response[:, m:]
            state = outcome[:m]
            jacobian[at_work] += outcome[m:]
        for one in self.sampled:
            jacobian[one.span] = one.mixing @ jacobian[one.span]
        return jacobian

    def totals(self, swept: Swept, cells: Array) -> Array:
        """(compartments, cells): the number of people."""
        starts = np.searchsorted(self.points[:, self.degree // 2], cells[:-1])
        return np.add.reduceat(np.sum(swept.x * self.weights, axis=2), starts, axis=1)

    def most_exerted(self, swept: Swept) -> Array:
        """The amplitudes if all the living of this sweep were in the most infectious compartment."""
        living, most = swept.x.sum(axis=0), np.zeros(self.size)
        for one in self.sampled:
            everyone = np.max(list(one.weights.values()), axis=0) * living
            most[one.span] = one.mixing @ (one.read(everyone) / one.living(swept.x))
        return most

    def infected_share(self, swept: Swept) -> float:
        totals = np.sum(swept.x * self.weights, axis=(1, 2))
        return float(totals[np.isin(self.model.compartments, self.model.infected)].sum() / totals.sum())

    def carried_over(self, u: Array, other: "Sweeper") -> Array:
        """The amplitudes here of the forces that have the amplitudes `u` on the `other` mesh."""
        pairs = zip(self.sampled, other.sampled, strict=True)
        return np.concatenate([np.zeros(0), *(old.force.expand(u[old.span], new.force.nodes) for new, old in pairs)])

    def profile(self, swept: Swept, error: float) -> AgeProfile:
        n = self.degree
        values = swept.x @ (polynomials(rule(n).nodes, n) @ radau(n).to_coefficients).T
        forces = {
            one.force.process.name: partial(force_at, one.force, swept.u[one.span])
            for one in self.sampled
            if isinstance(one.force.process, Infection)
        }
        moved = {name: float(number) for name, number in swept.moved.items()}
        return AgeProfile(self.edges, error, values, self.model, forces, moved)


def coverage(dose: Dose) -> float:
    return min(dose.coverage * constant(dose.over_time), 1.0)


def force_at(force: Force, amplitudes: Array, ages: Array) -> Array:
    """The force of infection at these ages. The last edge belongs to the last class."""
    ages = np.where(ages == force.edges[-1], ages * (1 - _INSIDE), ages)
    return np.maximum(force.susceptibility(ages) * force.expand(amplitudes, ages), 0)
