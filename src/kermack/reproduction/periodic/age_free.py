"""Periodic models in which age does not matter. Their totals obey an ordinary differential equation.

The growth rate is the Floquet exponent. The reproduction number is what the counted routes must be divided by to make
that exponent 0. The exponent is a falling, convex function of the logarithm of that divisor.

Invariant: each monodromy matrix is of one irreducible set of compartments, except where the season is followed on.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError, ModelError
from kermack.core.growth_rate import euler_lotka_root
from kermack.numerics.perron import Root, irreducible_blocks, largest, reached_from
from kermack.quadrature.chebyshev import gauss, merge_edges, spread
from kermack.reproduction import cut_off
from kermack.reproduction.ageless import Counted, constant_rate, terms_of
from kermack.reproduction.periodic.monodromy import Monodromy, TimeMesh, TooCoarseError, time_meshes
from kermack.reproduction.periodic.result import TIE, Solution, at_pole, require_useful, tied
from kermack.reproduction.periodic.seasons import Seasons
from kermack.reproduction.processes import Transition, Transmission

_XTOL = 1e-15  # of the logarithm of the number: rounding
_SLOPE_STEP = 1e-5  # in that logarithm; the slope only scales errors and first guesses
_TOTAL_RTOL = 1e-12  # of the integral of a susceptibility: the least that the steady solver is sure to reach
_SEASON_NODES = 32  # on each piece, for the mean of the season (arbitrary)
_SEASON_SPLIT = 3  # parts into which each piece is cut for the season (arbitrary)
_LOG_RANGE = 600.0  # leaves room in a float for the rates


class _Found(NamedTuple):
    number: Root
    block: Array
    mesh: TimeMesh


def age_free(seasons: Seasons, declared: Array) -> "AgeFree | None":
    """The model with no last age as an ODE, or None if its rates depend on the age of the case."""
    rates, error = [], seasons.error
    constants = [constant_rate(process.rate) for process in seasons.averaged]
    if None in constants:
        return None
    for process, rate in zip(seasons.averaged, constants, strict=True):
        assert rate is not None
        if isinstance(process, Transmission) and isinstance(process.susceptibility, Counted):
            rate, error = rate * process.susceptibility.total, error + process.susceptibility.error
        elif isinstance(process, Transmission) and rate and process.susceptibility != 0:
            # The age of a new case does not matter, so only the integral of the susceptibility does.
            alone = (Transition("x", None, 1), Transmission("x", "x", 1, susceptibility=process.susceptibility))
            try:
                total = cut_off.converge(alone, declared, ["horizontal"], _TOTAL_RTOL)[1]
            except (ModelError, ConvergenceError):
                return None
            rate, error = rate * total.value, error + total.error / (total.value or 1)
        elif isinstance(process, Transmission):
            rate = 0.0
        rates.append(rate)
    model = AgeFree(seasons, rates, error)
    return model if model.cases_end() else None


class AgeFree:
    """x' = SUM_p factor_p(t) terms[p] x, where `error` is the relative error of the terms."""

    def __init__(self, seasons: Seasons, rates: Sequence[float], error: float) -> None:
        self.seasons, self.processes, self.error = seasons, seasons.averaged, error
        self.names = [process.name for process in self.processes]
        self.terms = terms_of(self.processes, rates)
        self.infects = np.array([not isinstance(process, Transition) for process in self.processes])
        self.links = np.abs(self.terms).sum(axis=0)

    def cases_end(self) -> bool:
        """Whether everyone who may yet infect stops in the end."""
        moves = self.terms[~self.infects]
        may_infect = reached_from(moves.sum(axis=0).T, self.terms[self.infects].any(axis=(0, 1)))
        removed = (moves[:, may_infect].sum(axis=1) < 0).any(axis=0)
        return bool(reached_from(moves.sum(axis=0).T, removed)[may_infect].all())

    def growth_rate(self, rtol: float) -> float:
        """The largest Floquet exponent of the sets of compartments in which cases lead to cases."""
        blocks = [block for block in irreducible_blocks(self.links) if _part(self.terms[self.infects], block).any()]
        return max((self._exponent(_part(self.terms, block), rtol) for block in blocks), default=-math.inf)

    def solve(self, routes: Sequence[str], rtol: float) -> Solution:
        """The reproduction number of `routes`."""
        counted = np.array([not isinstance(p, Transition) and p.route in routes for p in self.processes])
        feeding = reached_from(self.links.T, self.terms[counted].any(axis=(0, 1)))
        others = self.terms * ~counted[:, None, None] * np.outer(feeding, feeding)
        uncounted = largest(found.number for found in self._numbers(others, self.infects & ~counted, rtol))
        if abs(uncounted.value - 1) <= uncounted.error:
            raise at_pole()
        parts = [] if uncounted.value > 1 else self._numbers(self.terms, counted, rtol)
        parts.sort(key=lambda found: -found.number.value)
        number = Root(math.inf, 0.0) if uncounted.value > 1 else largest(found.number for found in parts)
        method: dict[str, object] = {"name": "Radau collocation of the monodromy matrix"}
        if parts:
            method |= {"pieces": len(parts[0].mesh.widths), "degree": parts[0].mesh.degree}
        season, elasticities = partial(self._season, parts, counted, feeding), partial(self._responses, parts, counted)
        return Solution(number.value, number.error, uncounted.value, method, season, elasticities)

    def _meshes(self, terms: Array) -> Iterator[TimeMesh]:
        outflow = -np.einsum("pii->i", terms[~self.infects])
        return time_meshes(self.seasons, self.names, float(outflow.max()), len(outflow))

    def _exponent(self, terms: Array, rtol: float) -> float:
        last = math.inf
        for mesh in self._meshes(terms):
            try:
                now = Monodromy(mesh, terms).log_multiplier
            except TooCoarseError:
                continue
            # Near threshold the rate is only as accurate as R0 - 1.
            scale = max(abs(now.value), self._removals(terms))
            if abs(now.value - last) <= rtol * abs(now.value) + now.error and now.error <= rtol * scale:
                return now.value / self.seasons.period
            last = now.value
        raise ConvergenceError(f"the growth rate does not settle to rtol={rtol:g} as the period is cut more finely")

    def _removals(self, terms: Array) -> float:
        """The e-folds in one period of the slowest rate at which a compartment is left."""
        return float(-np.einsum("pii->i", terms[~self.infects]).max() * self.seasons.period)

    def _numbers(self, terms: Array, counted: Array, rtol: float) -> list[_Found]:
        blocks = irreducible_blocks(np.abs(terms).sum(axis=0))
        return [self._number(terms, counted, block, rtol) for block in blocks if _part(terms[counted], block).any()]

    def _number(self, terms: Array, counted: Array, block: Array, rtol: float) -> _Found:
        terms = _part(terms, block)
        averaged = np.linalg.solve(-terms[~self.infects].sum(axis=0), terms[counted].sum(axis=0))
        guess = math.log(np.abs(np.linalg.eigvals(averaged)).max() or 1)
        slope, last, reached = self._removals(terms), math.inf, math.inf
        for mesh in self._meshes(terms):
            try:
                guess, slope, noise = _log_divisor(mesh, terms, counted, guess, slope)
            except TooCoarseError:
                continue
            # Near its pole the number magnifies an error in the rates, by about as much as the slope has fallen.
            floor = noise + self.error * max(1, self._removals(terms) / slope)
            change, last = abs(guess - last), guess
            reached = change + floor
            if reached <= rtol or change <= floor:
                require_useful(reached, rtol)
                return _Found(Root(math.exp(guess), reached * math.exp(guess)), block, mesh)
        raise ConvergenceError(
            f"the reproduction number reached a relative error of only {reached:.1e}, not rtol={rtol:g}, as the period "
            "was cut more finely: check the units of the period and the rates"
        )

    def _balanced(self, parts: list[_Found], counted: Array) -> Array:
        """The terms with the counted routes divided by their number."""
        if len(parts) > 1 and parts[1].number.value >= parts[0].number.value * (1 - TIE):
            raise tied()
        return _divided(self.terms, counted, parts[0].number.value)

    def _responses(self, parts: list[_Found], counted: Array) -> dict[str, float]:
        slopes = Monodromy(parts[0].mesh, _part(self._balanced(parts, counted), parts[0].block)).derivatives()
        return dict(zip(self.names, (slopes / slopes[counted].sum()).tolist(), strict=True))

    def _season(self, parts: list[_Found], counted: Array, feeding: Array) -> Callable[[Array], Array]:
        leading = np.isin(np.arange(len(self.links)), parts[0].block)
        members = np.flatnonzero(reached_from(self.links, leading) & feeding)
        terms = _part(self._balanced(parts, counted), members)
        # Interpolation has half the order of the multiplier, and the compartments downstream may be faster.
        edges = merge_edges(parts[0].mesh.edges, next(self._meshes(terms)).edges)
        edges = merge_edges(edges, spread(edges, np.arange(1, _SEASON_SPLIT) / _SEASON_SPLIT).ravel())
        orbit = Monodromy(TimeMesh(self.seasons, self.names, edges, parts[0].mesh.degree), terms).orbit()
        infectivity = self.terms.sum(axis=1)[:, members]

        def cases(times: Array) -> Array:
            state = orbit(times)
            each = [self.seasons.at(self.names[k], times) * (state @ infectivity[k]) for k in np.flatnonzero(counted)]
            return np.sum(each, axis=0)

        nodes, weights = gauss(_SEASON_NODES)
        total = np.diff(edges) @ cases(spread(edges, nodes).ravel()).reshape(-1, _SEASON_NODES) @ weights
        return lambda times: cases(times) * (self.seasons.period / total)


def _part(terms: Array, block: Array) -> Array:
    return terms[:, block[:, None], block]


def _divided(terms: Array, counted: Array, divisor: float) -> Array:
    return terms / np.where(counted, divisor, 1.0)[:, None, None]


def _log_divisor(mesh: TimeMesh, terms: Array, counted: Array, guess: float, slope: float) -> tuple[float, ...]:
    """The logarithm of the number on one mesh, the steepness of the multiplier's there, and the error of the root."""

    @cache
    def multiplier(step: float) -> Root:
        if abs(guess + step) > _LOG_RANGE:
            raise ConvergenceError("the reproduction number leaves the range of a float: check the units of the rates")
        return Monodromy(mesh, _divided(terms, counted, math.exp(guess + step))).log_multiplier

    def residual(step: float) -> float:
        value, error = multiplier(step)
        return value if abs(value) > error else 0.0

    step = euler_lotka_root(residual, max(slope, abs(residual(0.0))), rtol=_XTOL, xtol=_XTOL)
    if step is None:
        raise TooCoarseError
    value, error = multiplier(step)
    slope = (multiplier(step - _SLOPE_STEP).value - value) / _SLOPE_STEP
    if not slope * _SLOPE_STEP > 2 * error:
        raise at_pole()
    return guess + step + value / slope, slope, (error + abs(value)) / slope
