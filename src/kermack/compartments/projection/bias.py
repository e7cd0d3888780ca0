"""A correction of the forces of infection for the splitting of the reaction (a modified-equation method).

The infectious are counted once in each substep, so a case infects slightly too few or too many in all. That error in
the reproduction number compounds over the generations, and is most of the error of recurrent epidemics. It is found
here for one case at typical rates, and the forces are multiplied by 1 + c h**2 to cancel it, where h is the substep.

Invariant: c is the same for every step. So a wrong one, where rates vary with age or time, changes only the term in
h**2, which extrapolation removes in any case.
"""

import numpy as np

from kermack._checks import Array
from kermack.compartments.processes import Infection, time_factor
from kermack.compartments.projection.plan import Plan
from kermack.reproduction.processes import Transition

_LOOKS = 25  # ages and times from which a typical rate is taken (arbitrary)
_MOST = 0.1  # a larger correction in the second run is not one of second order (arbitrary)


def corrections(plan: Plan) -> Array:
    """c for each process, and 0 for mortality after them."""
    model, h, size = plan.model, plan.step / plan.substeps / 2, len(plan.model.compartments)
    span, found = plan.span, np.zeros(len(model.processes) + 1)
    if plan.feeds_back:  # new cases then infect within their own substep, which this does not allow for
        return found
    shares = (np.arange(_LOOKS) + 0.5) / _LOOKS
    ages, times = np.maximum(shares * plan.jumps[-1], np.finfo(float).tiny), plan.t_start + shares * span

    # A case is followed for about the length of the run, and only while it is infected.
    same, is_infected = np.eye(size), np.isin(model.compartments, model.infected)
    generator, substep = -same / span, same * np.exp(-h / span)
    for process in model.each(Transition):
        source = model.number_of(process.source)
        if is_infected[source]:
            rate = np.median(plan.ages.sample(f"the rate of {process.name}", process.rate, ages))
            rate *= time_factor(process, times).mean()
            move = -np.outer(same[source], same[source])
            if process.target in model.infected:
                move[model.number_of(process.target), source] += 1
            half = same - np.expm1(-rate * h / 2) * move
            generator, substep = generator + rate * move, half @ substep @ half  # in the order of the kernel
    cases = np.isin(model.compartments, [p.target for p in model.infecting if isinstance(p, Infection)]).astype(float)
    stays, counted = np.linalg.solve(-generator, cases), h * np.linalg.solve(same - substep, substep @ cases)

    for force in plan.forces:
        if isinstance(force.process, Infection) and model.infects(force.process):
            weights = sum(same[model.number_of(c)] * np.median(w) for c, w in force.weights(ages).items())
            right, got = np.dot(weights, stays), np.dot(weights, counted)
            if abs(right - got) < _MOST * got:
                found[list(model.processes).index(force.process)] = (right / got - 1) / h**2
    return found
