"""The steady questions of a `System` whose factor `over_time` is constant.

`Steady` knows no such factor. One of c is the same as c times the infectivity, with the force measured as c F.
"""

import math
from functools import cache

import numpy as np

from kermack._errors import ModelError
from kermack.core.growth_rate import euler_lotka_root
from kermack.core.over_time import constant, varies
from kermack.dynamics.endemic.equilibria import Equilibria, State, Steady
from kermack.dynamics.endemic.response import Reciprocal, Response
from kermack.dynamics.endemic.system import System

_XTOL, _RTOL = 1e-300, 1e-15  # Brent's method, to full precision however small the rate


def of(system: System) -> Steady:
    contacts, response = constant(system.over_time), system.response
    if contacts not in (0, 1):
        if response.alpha is None:
            response = Response(response.inhibition, lambda force: system.response.g(force / contacts))
        else:
            response = Response(Reciprocal(response.alpha / contacts), None)
    return Steady(
        system.infectivity if contacts == 1 else contacts * system.infectivity,
        system.discount,
        system.memory,
        response,
        system.population,
        system.mortality,
        system.immune,
        system.immunity if system.immunity._terms else None,
        system.vaccination,
        system.vaccinated_births,
        system.protection if system.protection._terms else None,
    )


def equilibria(system: System, step: float | None) -> Equilibria:
    free, endemic = of(system).equilibria(step)
    if endemic is None:
        return Equilibria(free, None)
    force = endemic.force / constant(system.over_time)
    return Equilibria(free, State(endemic.susceptible, force, system.response.g(force)))


def of_run(system: System, step: float | None) -> Equilibria | None:
    """The equilibria that a run shows: none if the model changes in time."""
    return None if varies(system.over_time) else equilibria(system, step)


def growth_rate(system: System) -> float:
    """The root of the Euler-Lotka equation at the disease-free state."""
    steady, kernel = of(system), system.infectivity
    number = steady.effective_reproduction_number()
    if not number:
        return -math.inf
    transform = steady.transforms().infectivity

    @cache
    def log_number(rate: float) -> float:
        with np.errstate(all="ignore"):
            return float(np.log(number * max(transform(np.array([rate + 0j]))[0].real, 0)))

    time = kernel.mean if kernel.mean < math.inf else 1.0
    rate = euler_lotka_root(log_number, time, rtol=_RTOL, xtol=_XTOL, lowest=kernel._abscissa - system.discount)
    if rate is None:
        raise ModelError("there is no growth rate: cases decline with the tail of the infectivity, not exponentially")
    return rate
