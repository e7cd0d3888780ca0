"""The processes of type = "compartments"."""

from typing import Any

import kermack as km
from kermack._errors import ModelError
from kermack.scenario.document import described
from kermack.scenario.over_time import time_factor
from kermack.scenario.scope import Convert, Scope, number, numbers, required_by, text, type_of
from kermack.scenario.values import contacts_by_age, rate, rate_between_ages


def names(scope: Scope, given: Any) -> list[str]:
    return [given] if isinstance(given, str) else scope.each(text, given)


def _weights(scope: Scope, given: Any) -> Any:
    return scope.fields(given, dict.fromkeys(given, rate)) if isinstance(given, dict) else names(scope, given)


def _pair_rate(scope: Scope, given: Any) -> Any:
    if isinstance(given, dict) and "file" in given:  # as a rate it would be right only for one birth per unit of time
        raise ModelError("a file holds a contact matrix: give it as contacts = { file = ... }, in place of rate")
    return rate_between_ages(scope, given)


def _contacts(scope: Scope, given: Any) -> Any:
    if isinstance(given, list):
        raise ModelError(f"expected {{ edges = [...], values = [[...]] }}, a file or a number, not {described(given)}")
    return contacts_by_age(scope, given) if isinstance(given, dict) else number(scope, given)


def _dates(scope: Scope, given: Any) -> Any:
    return numbers(scope, given) if isinstance(given, list) else number(scope, given)


_NAMES: dict[str, Convert] = dict.fromkeys(("type", "source", "target", "name"), text)
_TIMED: dict[str, Convert] = {**_NAMES, "over_time": time_factor}
_PASSED_ON: dict[str, Convert] = {**_TIMED, "by": _weights, "route": text}
_PROCESSES: dict[str, dict[str, Convert]] = {
    "transition": {**_TIMED, "rate": rate},
    "infection": {**_PASSED_ON, "rate": _pair_rate, "contacts": _contacts, "susceptibility": rate},
    "inheritance": {**_PASSED_ON, "fertility": rate},
    "dose": {**_TIMED, "age": number, "coverage": number},
    "campaign": {**_NAMES, "date": _dates, "ages": numbers, "coverage": number},
}


def process(scope: Scope, given: Any) -> Any:
    kind = type_of(scope, given, _PROCESSES)
    build = getattr(km, kind.title())
    required = ("source", "rate") if kind == "transition" else required_by(build)
    arguments = {"target": None} | scope.fields(given, _PROCESSES[kind], required)
    del arguments["type"]
    return build(**arguments)
