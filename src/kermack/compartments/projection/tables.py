"""A model's rates on age cells, in the form that the kernel reads."""

import math

import numpy as np

from kermack._checks import Array
from kermack._errors import ModelError
from kermack.compartments.processes import Dose, Infection, Inheritance
from kermack.compartments.projection.kernel import DEAD, Ints, Tables
from kermack.compartments.projection.plan import Plan
from kermack.quadrature.chebyshev import gauss, spread
from kermack.reproduction.processes import Transition

_CERTAIN = 1e60  # a rate at which everyone moves at once, and whose fourth power is still finite


def tabulate(plan: Plan, edges: Array, marks: Array) -> Tables:
    """The mean rates on the cells between `edges`, and in the open class after them.

    `marks` are the ages that the kernel can refer to. The last is infinite. Mortality is the process after the last.
    """
    model, ages = plan.model, plan.ages
    nodes, weights = gauss(2)
    points = spread(edges, nodes)
    if ages.is_open:
        points = np.vstack([points, np.full(2, max(ages.beyond, edges[-1] + 2 * plan.close))])
    rows: list[Array] = []

    def row(values: Array) -> int:
        rows.append(np.minimum(values @ weights, _CERTAIN))
        return len(rows) - 1

    def mark(age: float) -> int:
        return int(np.searchsorted(marks, age - plan.close))

    everyone = range(len(model.compartments))
    moves, readings, spreads, jumps, infections = [], [], [], [], []
    mortality = ages.sample("mortality", model.mortality, points)
    if mortality.any():
        deaths = row(mortality)
        moves += [(len(model.processes), c, DEAD, deaths) for c in everyone]
    for number, process in enumerate(model.processes):
        source = model.number_of(process.source)
        target = DEAD if process.target is None else model.number_of(process.target)
        if isinstance(process, Transition):
            rate = ages.sample(f"the rate of {process.name}", process.rate, points)
            if rate.any():
                moves.append((number, source, target, row(rate)))
        elif isinstance(process, Dose):
            jumps.append((number, source, target, mark(process.age), -1))

    size = sum(force.size for force in plan.forces)
    mixing, unread, first = np.zeros((size, size)), np.repeat([0.0, 1.0], size), 0
    for force in plan.forces:
        number, span = list(model.processes).index(force.process), slice(first, first + force.size)
        mixing[span, span], unread[size:][span] = force.mixing, not force.per_capita
        shape = force.shape(points)
        if isinstance(force.process, Inheritance):
            if not shape.any():
                raise ModelError(f"the fertility of {force.process.name} is 0 at every age that people reach")
            jumps.append((number, force.source, force.target, 0, first))
        else:
            infections.append((number, force.source, force.target, row(np.zeros(points.shape))))
        for q in range(force.degree):
            basis = force.basis(points)[1][..., q] if force.degree > 1 else 1.0
            terms = [(0, model.number_of(c), row(w * shape * basis)) for c, w in force.weights(points).items()]
            if force.per_capita:
                living = row(shape * basis)
                terms += [(size, c, living) for c in everyone]
            into = row(force.susceptibility(points) * basis)
            for cell in range(len(force.edges) - 1):
                slot, lo, hi = first + cell * force.degree + q, mark(force.edges[cell]), mark(force.edges[cell + 1])
                readings += [(which + slot, c, weight, lo, hi) for which, c, weight in terms]
                if isinstance(force.process, Infection):
                    spreads.append((slot, infections[-1][3], into, lo, hi))
        first += force.size

    table = np.array(rows).reshape(len(rows), len(points))
    anyone_dies = any(move[2] == DEAD for move in moves + infections)
    is_last = np.append(np.any(table[:, 1:] != table[:, :-1], axis=0), True)  # of a run of cells with the same rates
    return Tables(
        cells=np.append(edges[1:] if ages.is_open else edges[1:-1], math.inf)[is_last],
        rows=np.ascontiguousarray(table[:, is_last]),
        by_age=np.flatnonzero(np.ptp(table, axis=1)),
        moves=_ints([(*move, move in infections or np.ptp(table[move[3]]) > 0) for move in moves + infections], 5),
        transitions=len(moves),
        readings=_ints(sorted(readings, key=lambda term: term[0] >= size), 5),
        changing=len(readings) if anyone_dies else sum(term[0] < size for term in readings),
        unread=unread,
        mixing=mixing,
        spreads=_ints(spreads, 5),
        jumps=_ints(sorted(jumps, key=lambda jump: (jump[3], jump[0])), 5),
        feeds_back=plan.feeds_back,
        signed=any(force.degree > 1 for force in plan.forces),
        inherits=bool(model.each(Inheritance)),
        is_open=ages.is_open,
    )


def _ints(records: object, width: int) -> Ints:
    return np.array(records, dtype=np.int64).reshape(-1, width)
