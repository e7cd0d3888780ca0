"""Which equilibrium is meant, its rightmost roots, and the verdict that they give.

If age never matters, the roots are the eigenvalues of the Jacobian of an ODE. Otherwise they are the zeros of
det(I - K(w)), which `numerics.roots` counts and locates in the rectangle that `region` gives.
"""

import math
from functools import cache

import numpy as np

from kermack._checks import Array
from kermack._errors import ConvergenceError, ModelError, choice
from kermack.compartments.profile import AgeProfile
from kermack.compartments.stability.perturbation import Perturbation
from kermack.compartments.stability.region import Region
from kermack.compartments.stability.response import FADED, TURN, Characteristic
from kermack.compartments.steady import Equilibrium, Steady
from kermack.core.stability import Stability
from kermack.numerics.contour import Bounds, TooLongError
from kermack.numerics.roots import Problem, rightmost

# The search. Values are arbitrary, unless a reason is given.
_PHASE_STEP = 1.0  # radians by which exp(-w lag) may turn between points; under pi / 2
_FEWEST_POINTS = 40  # up the side of a rectangle
_MOST_PIECES = 2000  # that the height of a rectangle may call for
_STRIDE = 2.0  # e-folds of exp(-w a) over all ages from one line to the next; roots multiply at about half that rate
_LEAST_STRIDE = 0.25  # of the distance from the axis
_HEADROOM = 1.5  # above the tallest rectangle, for the second count and for trial points
_MOST_GROWTH = 40.0  # e-folds by which exp(-w a) may outgrow the decay along a cohort
_EXTINCT = 1e-10  # if fewer reach the open class, the rates may have been held constant only because nobody is left
_NEGLECTED = 1e-7  # and then exp(-w a) may magnify the share who are left to this, the accuracy of a root

# Correcting the roots of a rough equation. Values are arbitrary.
_STABLE_ROOTS = 4  # how many are corrected, since each costs about a second
_SECANT_START, _SECANT_END, _SECANT_STEPS = 1e-5, 1e-8, 12  # the first and last steps, relative to the root
_LEEWAY = 2.0  # times the largest correction: how far any other root may be from where it was found

# A root is too near the axis to call within the sum of three margins.
_MARGIN = 1e-7  # of its modulus: the accuracy of a root
_MARGIN_PER_ERROR = 10  # of its modulus, times the error of the state (arbitrary)
_MARGIN_AT_ZERO = 1e-11  # of the fastest rate: a root moves by about that rate times the error of K

_SAME_STATE = 1e-7  # of the peak of each compartment; ten times the error of an endemic state


def stability(steady: Steady, at: str | AgeProfile | None) -> Stability:
    """The verdict on one equilibrium. By default it is the endemic state of highest prevalence, if there is one."""
    state = _chosen(steady, at)
    equation = Perturbation(state, rough=True)
    roots, line = _roots(equation)
    roots = np.append(roots, equation.bystanders[equation.bystanders.real > line]).astype(complex)
    roots = roots[np.lexsort((-roots.imag, -roots.real))]
    margin = (_MARGIN + _MARGIN_PER_ERROR * state.profile.error) * np.abs(roots) + _MARGIN_AT_ZERO * equation.fastest
    unstable = int(np.sum(roots.real > margin))
    verdict = "unstable" if unstable else "marginal" if line > 0 or np.any(roots.real >= -margin) else "stable"
    growth = float(roots[0].real) if roots.size else line
    kind = "endemic" if state.profile.prevalence > 0 else "disease-free"
    return Stability(verdict, kind, unstable, growth, roots, line, {}, 0.0)


def _chosen(steady: Steady, at: object) -> Equilibrium:
    if isinstance(at, AgeProfile):
        candidates = steady.endemic if at.prevalence > 0 else (steady.disease_free,)
        distances = [_distance(state.profile, at) for state in candidates]
        if not min(distances, default=math.inf) <= _SAME_STATE:
            raise ModelError("at is not an equilibrium of this model: give one of the states of its own equilibria()")
        return candidates[int(np.argmin(distances))]
    if at is not None and choice("equilibrium", at, ["endemic", "disease-free", "disease_free"]) != "endemic":
        return steady.disease_free
    if at == "endemic" and not steady.endemic:
        raise ModelError('this model has no endemic equilibrium: ask for at="disease-free"')
    return steady.endemic[-1] if steady.endemic else steady.disease_free


def _distance(own: AgeProfile, given: AgeProfile) -> float:
    """The largest difference between the densities, each relative to its peak."""
    if own.compartments != given.compartments:
        return math.inf
    ages = np.concatenate([(edges[:-1] + edges[1:]) / 2 for edges in (own.edges, given.edges)])
    first, second = (np.array([state.people(name, ages) for name in own.compartments]) for state in (own, given))
    peaks = np.maximum(first, second).max(axis=1, keepdims=True)
    return float(np.max(np.abs(first - second) / np.where(peaks > 0, peaks, 1)))


def _roots(equation: Perturbation) -> tuple[Array, float]:
    """The roots right of some line, conjugates included, and that line."""
    last = equation.open_class
    if not equation.newborns.size:  # no force answers a perturbation
        return np.zeros(0, complex), -math.inf
    if last is not None and equation.span == 0:
        return np.linalg.eigvals(last.delta + (last.source + equation.newborns) @ last.reading), -math.inf
    try:
        with np.errstate(all="ignore"):  # trial points may overflow; a value that counts is checked where it is used
            upper, line = rightmost(_problem(equation))
            if equation.is_rough and upper.size:
                upper, line = _corrected(upper, line, Perturbation(equation.state))
    except TooLongError:
        raise ConvergenceError("the roots cannot be bounded: the time scales of the model are too far apart") from None
    return np.append(upper, upper[upper.imag > 0].conj()), line


def _corrected(rough: Array, line: float, equation: Perturbation) -> tuple[Array, float]:
    """The rightmost of these roots, moved onto those of the whole equation by the secant method, and their line."""
    count = int(np.sum(rough.real >= 0)) + _STABLE_ROOTS
    rough, line = rough[:count], float(rough[count].real) if len(rough) > count else line
    characteristic, size = Characteristic(equation), np.abs(rough) + 1 / equation.span
    roots, step = rough.copy(), _SECANT_START * size + 0j
    previous, moving = characteristic(roots - step), np.arange(len(roots))
    for _ in range(_SECANT_STEPS):
        values = characteristic(roots[moving])
        step[moving] *= values / (previous[moving] - values)
        roots[moving] += step[moving]
        previous[moving] = values
        moving = np.flatnonzero(~(np.abs(step) <= _SECANT_END * size))
        if not moving.size:
            break
    reach = _LEEWAY * np.abs(roots - rough)
    apart = np.abs(rough[:, None] - rough) + np.diag(np.full(len(rough), math.inf))
    line += float(reach.max())
    if moving.size or np.any(reach > apart.min(axis=1)) or line > 0:
        raise ConvergenceError("the roots could not be resolved for this function of two ages: give it by age classes")
    return roots[roots.real > line], line


def _problem(equation: Perturbation) -> Problem:
    region, characteristic = Region(equation), Characteristic(equation)
    characteristic.ceiling = 0.0

    def next_line(line: float) -> float:
        return line - max(_STRIDE / equation.span, (line + equation.decay) / 2, -_LEAST_STRIDE * line)

    height_at = cache(region.height)

    def bounds(line: float) -> Bounds:
        damping = line + equation.decay
        lag = min(equation.span, FADED / damping) if damping > 0 else equation.span
        height = height_at(min(line, next_line(0.0)))  # one bound serves all the lines near the axis
        if height * lag > _MOST_PIECES * TURN:
            raise TooLongError
        characteristic.ceiling = max(characteristic.ceiling, _HEADROOM * height)
        return Bounds(height, min(_PHASE_STEP / lag, height / _FEWEST_POINTS))

    return Problem(characteristic, _floor(equation), region.right, bounds, next_line=next_line, combs=True)


def _floor(equation: Perturbation) -> float:
    """How far left the characteristic function can be trusted."""
    floor = -max(equation.decay, 0) - _MOST_GROWTH / equation.span
    profile = equation.state.profile
    if equation.open_class is not None:
        left = profile.people(None, equation.span) / profile.people(None, 0.0)
        if left < _EXTINCT:
            floor = max(floor, math.log(max(left, _EXTINCT**2) / _NEGLECTED) / equation.span)
    return floor
