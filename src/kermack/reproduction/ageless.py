"""Models with no last age whose rates do not depend on a case's age. Their totals obey x' = (F - V) x.

The reproduction number is the Perron root of the next-generation matrix, and the growth rate is the largest eigenvalue
of F - V. These are short cuts: near a pole, or wherever else rounding might matter, they leave it to `cut_off`.

Invariant: a number is returned only if a bound on its error is within the tolerance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kermack._checks import EPS, Array
from kermack.kernels.steps import Steps
from kermack.numerics.perron import Perron, Root, irreducible_blocks, largest, reached_from
from kermack.reproduction.collocation import compartments_of
from kermack.reproduction.processes import Process, Rate, Transition, Transmission


@dataclass(frozen=True)
class Counted:
    """A susceptibility that is smooth between the model's breakpoints, with its integral to a relative `error`."""

    density: Callable[[Array], Array]
    total: float
    error: float

    def __call__(self, ages: Array) -> Array:
        return self.density(ages)


def constant_rate(rate: Rate) -> float | None:
    """The rate, if it is the same at all ages."""
    if isinstance(rate, Steps) and rate.edges[0] <= 0 and rate.edges[-1] == math.inf and not np.ptp(rate.values):
        return float(rate.values.flat[0])
    return None if callable(rate) else rate


def terms_of(processes: Sequence[Process], rates: Sequence[float]) -> Array:
    """(processes, target, source): what each adds to F - V."""
    index = {name: k for k, name in enumerate(compartments_of(processes))}
    terms = np.zeros((len(rates), len(index), len(index)))
    for term, process, rate in zip(terms, processes, rates, strict=True):
        source = index[process.source]
        if process.target is not None:
            term[index[process.target], source] += rate
        if isinstance(process, Transition):
            term[source, source] -= rate
    return terms


def reproduction_number(processes: Sequence[Process], routes: Sequence[str], rtol: float) -> float | None:
    """That of `routes`, or None if it needs the general method."""
    if (found := _totals(processes)) is None:
        return None
    terms, _, error = found
    counted = np.array([not isinstance(p, Transition) and p.route in routes for p in processes])
    if (stays := _stays(terms[~counted], error, rtol / 2)) is None:
        return None
    value, rounding = Perron(terms[counted].sum(axis=0) @ stays).root
    return float(value) if value > 0 and rounding / value + error <= rtol / 2 else None


def growth_rate(processes: Sequence[Process], rtol: float) -> float | None:
    """The largest among the sets of compartments in which cases lead to cases, or None as above."""
    if (found := _totals(processes)) is None:
        return None
    terms, infects, error = found
    if _stays(terms[~infects], 0.0, rtol) is None:
        return None
    matrix, new_cases = terms.sum(axis=0), terms[infects].sum(axis=0)
    leaving = -np.einsum("pii->i", terms[~infects])
    shift, roots = float(leaving.max()), []  # which leaves no entry negative
    for block in irreducible_blocks(np.abs(terms).sum(axis=0)):
        if new_cases[np.ix_(block, block)].any():
            shifted = matrix[np.ix_(block, block)] + shift * np.eye(len(block))
            value, rounding = Perron(np.maximum(shifted, 0)).root
            roots.append(Root(value, rounding + (error + len(terms) * EPS) * max(value, shift)))
    if not roots:
        return None
    value, bound = largest(roots)
    # Near threshold the rate is only as accurate as R0 - 1.
    return float(value - shift) if bound <= rtol * max(abs(value - shift), leaving.min()) else None


def _totals(processes: Sequence[Process]) -> tuple[Array, Array, float] | None:
    """The terms among the compartments that may yet infect, which of them infect, and their relative error."""
    rates, error = [], 0.0
    for process in processes:
        if (rate := constant_rate(process.rate)) is None:
            return None
        if isinstance(process, Transmission):
            if not isinstance(process.susceptibility, Counted):
                return None
            rate, error = rate * process.susceptibility.total, max(error, process.susceptibility.error)
        rates.append(rate)
    terms, infects = terms_of(processes, rates), np.array([not isinstance(p, Transition) for p in processes])
    kept = np.flatnonzero(reached_from(np.abs(terms).sum(axis=0).T, terms[infects].any(axis=(0, 1))))
    return (terms[:, kept[:, None], kept], infects, error) if kept.size and np.isfinite(terms).all() else None


@np.errstate(all="ignore")
def _stays(terms: Array, error: float, rtol: float) -> Array | None:
    """The time in each compartment, by where a case begins. None unless each is finite, and known to `rtol`."""
    matrix, sizes, same = -terms.sum(axis=0), np.abs(terms).sum(axis=0), np.eye(terms.shape[1])
    try:
        stays = np.linalg.inv(matrix) * np.array([reached_from(sizes, start) for start in same > 0]).T
    except np.linalg.LinAlgError:
        return None
    residual = np.abs(same - matrix @ stays) + (error + len(terms) * EPS) * sizes @ stays
    is_known = np.isfinite(stays).all() and (stays >= 0).all() and stays.diagonal().all()
    return stays if is_known and np.all(stays @ residual <= rtol * stays) else None
