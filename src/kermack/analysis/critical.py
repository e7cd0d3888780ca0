"""The value of any parameter at which a model crosses a threshold."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import cache, wraps
from typing import Any

from kermack import _checks as check
from kermack._errors import ConvergenceError, ModelError, choice, collecting, warn
from kermack.core.contract import Measure, Model, UpperBound, options_of, require_options

_IN_WORDS = {"r0": "reproduction number", "stability": "growth rate"}
_BESIDE = 1e-4  # the relative distance at which a crossing is confirmed; arbitrary
_ROUNDING = 1e-13  # an excess below this, relative to its scale, has no reliable sign
_NOISE = 1e-7  # a step below this, relative to that scale, may be the error of the measure itself
_TIGHT_RTOL = 1e-12  # of a second solve, when a crossing is in doubt; arbitrary
_FLAT_SHARE = 1e-6  # a stretch on the threshold longer than this share of the range is warned of; arbitrary
_XTOL = 1e-40  # of the range; brentq needs an absolute tolerance, and this leaves the relative one to decide
_MOST_ITERATIONS = 2000  # arbitrary
_NEAREST = 1e-15  # of the range: the least distance at which a crossing is confirmed, for one at 0; arbitrary


def critical_value(
    model_at: Callable[[float], Any],
    lo: float,
    hi: float,
    *,
    of: str | None = None,
    rtol: float = 1e-10,
    **options: Any,
) -> float:
    """The parameter between `lo` and `hi` at which R0 crosses 1, or at which stability is lost.

    Args:
        model_at: Builds the model for a value of the parameter.
        lo, hi: Values on either side of the threshold. If there are several crossings, one is found.
        of: "r0" or "stability". By default stability for `Endemic` and `Behavioural`, and otherwise R0. Every type
            reproduction number crosses 1 together with R0.
        rtol: The relative accuracy of the value.
        options: Passed to `reproduction_number` or `stability`, such as `step=`.

    The value is confirmed by a change of sign around it. If the measure jumps over the threshold there, or stays
    on it for a stretch, there is a warning.

    >>> import kermack as km
    >>> round(km.critical_value(km.cases.sars, 1e3, 5e4), 3)
    17058.389
    >>> round(km.critical_value(lambda share: km.cases.hepatitis_b(unprotected_births=share), 0, 1), 8)
    0.58454049
    """
    lo = check.number("lo", lo, low=-check.HUGE)
    hi, rtol = check.number("hi", hi, low=lo, above=True), check.tolerance(rtol)
    try:
        inspect.signature(model_at).bind(lo)
    except TypeError as error:
        raise ModelError(f"model_at must be a function from the parameter's value to a model: {error}") from None
    build = cache(model_at)
    of, name, measure = criterion_of(build(lo), of, options)

    search = _Search(build, of, _IN_WORDS.get(of, name), measure.threshold or 0.0, options)
    value = search.crossing(lo, hi, rtol)
    for message in search.warnings[value]:  # those of the other trial values say nothing of the answer
        warn(message)
    return value


class _Search:
    """Brent's method on the excess of a measure over its threshold.

    Brent's method interpolates where that shrinks the bracket fast, and otherwise bisects. It converges to a jump or
    a pole as readily as to a root, so the answer is then checked at a point on each side.
    Invariant: the bracket always holds a change of sign.
    """

    def __init__(
        self, build: Callable[[float], Any], of: str, name: str, threshold: float, options: dict[str, Any]
    ) -> None:
        self.build, self.of, self.options = build, of, options
        self.name, self.threshold = name, threshold
        self.excesses: dict[float, float] = {}
        self.shown: dict[float, str] = {}
        self.warnings: dict[float, list[str]] = {}
        self.bounded: set[float] = set()  # where the excess is known only to be negative

    def excess(self, x: float) -> float:
        if x not in self.excesses:
            with collecting() as self.warnings[x]:
                self.excesses[x], self.shown[x] = self._measure(x)
            if math.isnan(self.excesses[x]):
                raise ConvergenceError(f"the {self.name} at {x:g} is not a number")
        return self.excesses[x]

    def _measure(self, x: float) -> tuple[float, str]:
        value = criterion_of(self.build(x), self.of, self.options)[2].compute(**self.options)
        excess = value - self.threshold
        if self.threshold:
            excess = math.tanh(excess / self.threshold)  # relative, and finite for an unbounded number
        if not isinstance(value, UpperBound):
            return excess, f"{value:.6g}"
        self.bounded.add(x)
        # A heavy tail gives every stable model the bound 0, which must not pass for the threshold.
        largest = max(map(abs, self.excesses.values()), default=0.0)
        if excess == 0:
            excess = -(largest or 1.0)
        return excess, f"at most {value:.6g}"

    def crossing(self, lo: float, hi: float, rtol: float) -> float:
        ends = self.excess(lo), self.excess(hi)
        rates = [abs(self.excess(x)) for x in (lo, hi) if x not in self.bounded]
        scale = 1.0 if self.threshold else max(rates, default=0.0)
        # A limit may itself touch the threshold, as the growth rate does at R0 = 1, with the crossing further in.
        for limit, other in ((lo, hi), (hi, lo)):
            if abs(self.excess(limit)) <= _ROUNDING * scale:
                below, above = self._beside(limit, lo, hi, scale)
                inner = above if limit == lo else below
                if self.excess(inner) * self.excess(other) < 0:
                    return self.crossing(min(inner, other), max(inner, other), rtol)
        if min(ends) > 0 or max(ends) < 0:
            for message in dict.fromkeys(self.warnings[lo] + self.warnings[hi]):
                warn(message)
            raise ModelError(
                f"no threshold lies between {lo:g} and {hi:g}: "
                f"the {self.name} is {self.shown[lo]} and {self.shown[hi]} there"
            )
        value = self._solve(lo, hi, rtol)
        if not self._changes_sign(*self._beside(value, lo, hi, scale)) or self._jumps(value, lo, hi, scale):
            value = self._solve(lo, hi, min(rtol, _TIGHT_RTOL))  # a loose bracket cannot tell a slope from a jump
        left, right = self._beside(value, lo, hi, scale)
        if not self._changes_sign(left, right):
            raise ConvergenceError(
                f"the {self.name} reaches its threshold at {value:.9g}, but does not cross it: it is "
                f"{self.shown[left]} at {left:.9g} and {self.shown[right]} at {right:.9g}. Sweep the parameter first."
            )
        if self._jumps(value, lo, hi, scale):
            warn(
                f"the {self.name} does not pass through its threshold at {value:.9g}: it jumps there, "
                f"from {self.shown[left]} to {self.shown[right]}"
            )
        elif right - left > max(3 * _BESIDE * abs(value), _FLAT_SHARE * (hi - lo)):
            warn(
                f"the {self.name} stays within rounding of its threshold near {value:.9g}, "
                f"so the crossing is known only to lie between {left:.6g} and {right:.6g}"
            )
        return value

    def _solve(self, lo: float, hi: float, rtol: float) -> float:
        from scipy.optimize import brentq

        value = float(brentq(self.excess, lo, hi, xtol=_XTOL * (hi - lo), rtol=rtol / 10, maxiter=_MOST_ITERATIONS))
        self.excess(value)
        return value

    def _beside(self, value: float, lo: float, hi: float, scale: float) -> tuple[float, float]:
        """A point on each side of `value`, as near as gives the excess a reliable sign, or else the limit."""

        def towards(limit: float) -> float:
            distance = max(_BESIDE * abs(value), _NEAREST * (hi - lo))
            while distance < abs(limit - value):
                x = value + math.copysign(distance, limit - value)
                if abs(self.excess(x)) > _ROUNDING * scale:
                    return x
                distance *= 10
            return limit

        return towards(lo), towards(hi)

    def _changes_sign(self, left: float, right: float) -> bool:
        low, high = sorted((self.excess(left), self.excess(right)))
        return low <= 0 <= high and low < high

    def _jumps(self, value: float, lo: float, hi: float, scale: float) -> bool:
        """Whether, on some side, the excess fails to shrink as the trial values close in."""
        if self.excess(value) == 0:
            return False
        others = (x for x, excess in self.excesses.items() if excess * self.excess(value) <= 0)
        bracket = sorted((value, min(others, key=lambda x: abs(x - value))))
        return any(
            abs(self.excess(near)) > max(abs(self.excess(far)) / 2, _NOISE * scale)
            for near, far in zip(bracket, self._beside(value, lo, hi, scale), strict=True)
            if near not in self.bounded and near != far
        )


def criterion_of(model: Any, of: str | None, options: Mapping[str, Any]) -> tuple[str, str, Measure]:
    """The threshold that is meant and its measure, with the name of each, once that is known to take the `options`."""
    declared = model.measures() if isinstance(model, Model) else _undeclared_measures(model)
    names = {measure.criterion: name for name, measure in declared.items() if measure.criterion}
    kind = model.kind if isinstance(model, Model) else f"a {type(model).__name__}"
    if not names:
        raise ModelError(f"model_at must return a model that has a threshold, not {kind}")
    of = choice(f"threshold of {kind}:", next(iter(names)) if of is None else str(of).lower(), names)
    measure = declared[names[of]]
    require_options(options, options_of(measure.compute), kind, names[of])
    return of, names[of], measure


def _undeclared_measures(model: Any) -> dict[str, Measure]:
    """A user's own object needs no contract: a method `stability` or `reproduction_number` will do."""
    declared = {}
    if stability := getattr(model, "stability", None):

        @wraps(stability)
        def leading_root(**options: Any) -> float:
            result = stability(**options)
            is_bound = getattr(result, "growth_rate_is_bound", False)
            return UpperBound(result.growth_rate) if is_bound else result.growth_rate

        declared["growth_rate"] = Measure(leading_root, threshold=0, criterion="stability")
    if number := getattr(model, "reproduction_number", None):
        declared["R0"] = Measure(number, threshold=1, criterion="r0")
    return declared
