"""The names that a scenario's formulas may use, and the place in the file that an error belongs to."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from kermack import _checks as check
from kermack._errors import ConvergenceError, ModelError, choice, unknown
from kermack.scenario.document import Document, described, keyed, listed
from kermack.scenario.formula import CONSTANTS, Formula, names_in

AGE = (("a", "t", "s"),)
TWO_AGES = (("a",), ("s",))
TIME = (("time",),)

Convert = Callable[["Scope", Any], Any]


class Scope:
    """The state of one build of a model."""

    def __init__(self, document: Document, rebuilt: Callable[[Mapping[str, Any]], tuple["Scope", Any]]) -> None:
        self.document = document
        self.rebuilt = rebuilt  # gives the scope and the unscaled model of a build with further settings
        self.settable: list[str] = []
        self.unscaled: Any = None  # the model, before r0 rescales it
        self.parameters: dict[str, float] = {}
        self.used: set[str] = set()
        self.built: dict[str, Any] = {}  # the model's arguments so far
        self.people: Any = None  # the population as given, before any regrouping
        self.place: list[str] = []  # left as it is when an error is raised

    def at(self, key: str | int, convert: Convert, given: Any) -> Any:
        self.place.append(f"[{key}]" if isinstance(key, int) else f".{key}")
        value = convert(self, given)
        self.place.pop()
        return value

    def each(self, convert: Convert, given: Any) -> list[Any]:
        return [self.at(k, convert, item) for k, item in enumerate(listed(given), start=1)]

    def fields(self, given: Any, converters: Mapping[str, Convert], required: tuple[str, ...] = ()) -> dict[str, Any]:
        return {key: self.at(key, converters[key], x) for key, x in keyed(given, converters, required).items()}

    def located(self, error: ModelError | ConvergenceError) -> Exception:
        place = "".join(self.place).lstrip(".")
        return type(error)(f"{self.document.name}: {place + ': ' if place else ''}{error}")

    def formula(self, text: str, arguments: tuple[tuple[str, ...], ...] = ()) -> Any:
        """A function of `arguments`, or its value if it mentions none of them."""
        variables, values = [name for names in arguments for name in names], dict[str, Any](self.parameters)
        mentioned = names_in(text)
        if "population" in self.built and "population" in mentioned:
            people = np.array(self.built["population"])
            if np.any(values.setdefault("population", people) != people):
                raise ModelError("population is both a parameter and the model's own: rename the parameter")
        for name in sorted(mentioned):
            if name in variables and name in values:
                raise ModelError(f"{name} is both a parameter and the variable of this formula: rename the parameter")
            if name not in variables and name not in values and name not in CONSTANTS:
                if name == "time":
                    raise ModelError(
                        "time is known only in over_time and births, and in a closed epidemic's vaccination"
                    )
                if arguments == TIME and name in AGE[0]:
                    raise ModelError(f"{name} is an age, and this formula is one of calendar time alone: write time")
                raise unknown("name", name, [*variables, *values])
        self.used |= mentioned
        values = {name: value for name, value in values.items() if name in mentioned}
        if mentioned.isdisjoint(variables):
            return Formula(text, values)()
        if any(map(np.ndim, values.values())):
            raise ModelError("population has a value for each group, so it cannot be part of a function")
        return Formula(text, values, arguments)


def required_by(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(name for name, p in inspect.signature(function).parameters.items() if p.default is p.empty)


def number(scope: Scope, given: Any) -> float:
    if not isinstance(given, str | int | float):
        raise ModelError(f"expected a number or a formula, not {described(given)}")
    value = scope.formula(given) if isinstance(given, str) else given
    return check.number("the value", value, low=-math.inf, high=math.inf)


def whole(scope: Scope, given: Any) -> int:
    value = number(scope, given)
    if not value.is_integer():
        raise ModelError(f"expected a whole number, not {value:g}")
    return int(value)


def numbers(scope: Scope, given: Any) -> list[Any]:
    """A list of numbers, or a list of such lists."""
    return scope.each(lambda s, item: numbers(s, item) if isinstance(item, list) else number(s, item), given)


def text(scope: Scope, given: Any) -> str:
    if not isinstance(given, str):
        raise ModelError(f"expected text in quotation marks, not {described(given)}")
    return given


def type_of(scope: Scope, given: Any, known: Collection[str]) -> str:
    if "type" not in keyed(given):
        raise ModelError(f"type must be given: one of {', '.join(known)}")
    return choice("type", scope.at("type", text, given["type"]), known)


def flag(scope: Scope, given: Any) -> bool:
    return check.flag("the value", given)


def function_of(*arguments: tuple[str, ...]) -> Convert:
    """Always a callable, even if the formula is constant."""

    def convert(scope: Scope, given: Any) -> Formula:
        value = scope.formula(text(scope, given), arguments)
        return value if callable(value) else Formula(repr(check.number("the value", value)), {}, arguments)

    return convert
