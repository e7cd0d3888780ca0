"""The [model] table of a scenario: which keys each type takes, and how each is written."""

import inspect
from collections.abc import Callable
from typing import Any

import kermack as km
from kermack._errors import ModelError, choice
from kermack.io.document import keyed
from kermack.io.scope import AGE, Convert, Scope, function_of, number, numbers, required_by, text
from kermack.io.values import (
    changes,
    kernel,
    kernel_or_list,
    lined_up,
    matrix,
    people,
    per_group,
    population,
    rate,
    rate_between_ages,
    share,
)

_NAMES: dict[str, Convert] = dict.fromkeys(("type", "source", "target", "name"), text)
_PROCESSES: dict[str, dict[str, Convert]] = {
    "transition": {**_NAMES, "rate": rate},
    "transmission": {**_NAMES, "rate": rate_between_ages, "route": text, "susceptibility": rate},
    "birth": {**_NAMES, "rate": rate, "route": text},
}


def _type_of(scope: Scope, given: Any, known: dict[str, dict[str, Convert]]) -> str:
    if "type" not in keyed(given):
        raise ModelError(f"type must be given: one of {', '.join(known)}")
    return choice("type", scope.at("type", text, given["type"]), known)


def _process(scope: Scope, given: Any) -> Any:
    kind = _type_of(scope, given, _PROCESSES)
    required = ("source", "rate") if kind == "transition" else ("source", "target", "rate")
    found = {"target": None} | scope.fields(given, _PROCESSES[kind], required)
    del found["type"]
    return getattr(km, kind.title())(**found)


def _inhibition(scope: Scope, given: Any) -> Any:
    if isinstance(given, dict):
        return km.Reciprocal(**scope.fields(given, {"alpha": number}, ("alpha",)))
    return function_of(("M",))(scope, given)


def _amount_or_kernel(scope: Scope, given: Any) -> Any:
    return kernel(scope, given) if isinstance(given, dict) else rate(scope, given)


def _all(convert: Convert, names: str) -> dict[str, Convert]:
    return dict.fromkeys(names.split(), convert)


_SINGLE: dict[str, Convert] = {**_all(number, "population infected immune r0"), "changes": changes}
_GROUPS: dict[str, Convert] = {
    "groups": lambda scope, given: scope.each(text, given),
    "population": population,
    **_all(people, "infected immune"),
    **_all(kernel_or_list, "infectivity initial_infectivity"),
    "still_infected": share,
    "changes": changes,
    "r0": number,
}
_PATHOGEN: dict[str, Convert] = {
    **_all(per_group, "beta shedding"),
    "decay": kernel,
    "initial_pathogen": _amount_or_kernel,
}

# Keys are converted in this order, so a later one can use max_age or population.
KEYS: dict[str, dict[str, Convert]] = {
    "age-structured": {
        "max_age": number,
        "processes": lambda scope, given: scope.each(_process, given),
        "breakpoints": numbers,
    },
    "hepatitis-b": {
        **_all(number, "max_age vaccination unprotected_births waning"),
        **_all(number, "carrier_infectiousness vertical_acute vertical_carrier"),
        **_all(rate, "mortality fertility carriage onset recovery clearance"),
        "contacts": rate_between_ages,
        "breakpoints": numbers,
    },
    "age-of-infection": {
        **_SINGLE,
        "beta": number,
        **_all(kernel, "infectivity initial_infectivity"),
        "still_infected": share,
    },
    "asymptomatic": {
        **_SINGLE,
        "contact_rate": number,
        "symptomatic_share": rate,
        **_all(kernel, "symptomatic asymptomatic"),
        "initial_infectivity": kernel_or_list,
        "still_infected": share,
    },
    "multi-group": {**_GROUPS, "contacts": matrix, "susceptibility": per_group},
    "virus-shedding": {**_GROUPS, **_PATHOGEN},
    "renewal-system": {**_GROUPS, **_PATHOGEN, "mixing": matrix, "exposure": per_group},
    "behavioural": {
        **_all(number, "population mortality susceptible r0"),
        **_all(kernel, "infectivity memory"),
        "inhibition": _inhibition,
        "message": function_of(("F",)),
        **_all(function_of(*AGE), "initial_force initial_information"),
    },
}
_RESCALED = {"age-of-infection": "beta", "asymptomatic": "contact_rate"}


def model_type(scope: Scope, given: Any) -> str:
    return _type_of(scope, given, KEYS)


def _builder(kind: str) -> Callable[..., Any]:
    """Looked up late, so that one half of the library does not load the other."""
    if kind == "hepatitis-b":
        return km.cases.hepatitis_b
    return km.AgeStructuredModel if kind == "age-structured" else getattr(km, kind.title().replace("-", ""))


def _build_groups(scope: Scope, table: dict[str, Any]) -> None:
    """The names, the population and the matrix depend on each other, so they come first."""
    built = scope.built
    if "groups" in table:
        built["groups"] = scope.at("groups", _GROUPS["groups"], table.pop("groups"))
    scope.people = scope.at("population", population, table.pop("population"))
    built |= {key: scope.at(key, matrix, table.pop(key)) for key in ("contacts", "mixing") if key in table}
    built["population"] = lined_up(scope.people, built.get("contacts", built.get("mixing")), built.get("groups"))


def build_model(scope: Scope, given: Any) -> Any:
    kind = model_type(scope, given)
    build = _builder(kind)
    converters, built = KEYS[kind], scope.built
    table = keyed(given, ["type", *converters], required_by(build))
    if "r0" in table and _RESCALED.get(kind) in table:
        raise ModelError(f"r0 sets {_RESCALED[kind]}: give one or the other")
    if "max_age" in converters and "max_age" not in table:  # a contact file needs it, even at its default
        built["max_age"] = inspect.signature(build).parameters["max_age"].default
    if "groups" in converters:
        _build_groups(scope, table)
    for key, convert in converters.items():
        if key in table:
            built[key] = scope.at(key, convert, table[key])
    model = build(**{key: value for key, value in built.items() if key != "r0"})
    return model.scaled_to(built["r0"]) if "r0" in built else model
