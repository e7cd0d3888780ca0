"""The [model] table of a scenario: which keys each type takes, and how each is written."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import kermack as km
from kermack._errors import ModelError
from kermack.core.over_time import varies
from kermack.scenario import compartments, control
from kermack.scenario.document import keyed
from kermack.scenario.over_time import time_factor
from kermack.scenario.scope import AGE, Convert, Scope, function_of, number, numbers, required_by, text, type_of
from kermack.scenario.values import (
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
from kermack.scenario.variants import variant, with_r0

_NAMES: dict[str, Convert] = dict.fromkeys(("type", "source", "target", "name"), text)
_TIMED: dict[str, Convert] = {**_NAMES, "over_time": time_factor}
_PROCESSES: dict[str, dict[str, Convert]] = {
    "transition": {**_TIMED, "rate": rate},
    "transmission": {**_TIMED, "rate": rate_between_ages, "route": text, "susceptibility": rate},
    "birth": {**_TIMED, "rate": rate, "route": text},
}


def _process(scope: Scope, given: Any) -> Any:
    kind = type_of(scope, given, _PROCESSES)
    required = ("source", "rate") if kind == "transition" else ("source", "target", "rate")
    arguments = {"target": None} | scope.fields(given, _PROCESSES[kind], required)
    del arguments["type"]
    return getattr(km, kind.title())(**arguments)


def _inhibition(scope: Scope, given: Any) -> Any:
    if isinstance(given, dict):
        return km.Reciprocal(**scope.fields(given, {"alpha": number}, ("alpha",)))
    return function_of(("M",))(scope, given)


def _amount_or_kernel(scope: Scope, given: Any) -> Any:
    return kernel(scope, given) if isinstance(given, dict) else rate(scope, given)


def _all(convert: Convert, names: str) -> dict[str, Convert]:
    return dict.fromkeys(names.split(), convert)


_CONTROL: dict[str, Convert] = {
    "changes": control.changes,
    "over_time": time_factor,
    "interventions": control.interventions,
    "vaccination": control.vaccination,
}
_BEHAVIOUR: dict[str, Convert] = {"memory": kernel, "inhibition": _inhibition, "message": function_of(("F",))}
_SINGLE: dict[str, Convert] = {**_all(number, "population infected immune r0"), **_CONTROL}
_GROUPS: dict[str, Convert] = {
    "groups": lambda scope, given: scope.each(text, given),
    "population": population,
    **_all(people, "infected immune"),
    **_all(kernel_or_list, "infectivity initial_infectivity"),
    "still_infected": share,
    **_CONTROL,
    "r0": number,
}
_PATHOGEN: dict[str, Convert] = {
    **_all(per_group, "beta shedding"),
    "decay": kernel,
    "initial_pathogen": _amount_or_kernel,
}


@dataclass(frozen=True)
class Kind:
    """One `type` of [model].

    Attributes:
        builder: Gives the class or function that takes the keys. It is called late, so that one half of the
            library does not load the other.
        keys: How each is written. They are converted in this order, so a later one can use max_age or population.
        rescaled: The key whose value `r0` would override.
        changing: For a model that has `frozen(t)`, gives the names of what changes in time.
    """

    builder: Callable[[], Callable[..., Any]]
    keys: dict[str, Convert]
    rescaled: str = ""
    changing: Callable[[Any], tuple[str, ...]] | None = None


KINDS: dict[str, Kind] = {
    "age-structured": Kind(
        lambda: km.AgeStructuredModel,
        {
            **_all(number, "max_age period"),
            "processes": lambda scope, given: scope.each(_process, given),
            "breakpoints": numbers,
        },
    ),
    "hepatitis-b": Kind(
        lambda: km.cases.hepatitis_b,
        {
            **_all(number, "max_age vaccination unprotected_births waning"),
            **_all(number, "carrier_infectiousness vertical_acute vertical_carrier"),
            **_all(rate, "mortality fertility carriage onset recovery clearance"),
            "contacts": rate_between_ages,
            "breakpoints": numbers,
        },
    ),
    "age-of-infection": Kind(
        lambda: km.AgeOfInfection,
        {**_SINGLE, "beta": number, **_all(kernel, "infectivity initial_infectivity"), "still_infected": share},
        rescaled="beta",
    ),
    "asymptomatic": Kind(
        lambda: km.Asymptomatic,
        {
            **_SINGLE,
            "contact_rate": number,
            "symptomatic_share": rate,
            **_all(kernel, "symptomatic asymptomatic"),
            "initial_infectivity": kernel_or_list,
            "still_infected": share,
        },
        rescaled="contact_rate",
    ),
    "multi-group": Kind(lambda: km.MultiGroup, {**_GROUPS, "contacts": matrix, "susceptibility": per_group}),
    "virus-shedding": Kind(lambda: km.VirusShedding, {**_GROUPS, **_PATHOGEN}),
    "renewal-system": Kind(lambda: km.RenewalSystem, {**_GROUPS, **_PATHOGEN, "mixing": matrix, "exposure": per_group}),
    "behavioural": Kind(
        lambda: km.Behavioural,
        {
            **_all(number, "population mortality susceptible r0"),
            "infectivity": kernel,
            **_BEHAVIOUR,
            **_all(function_of(*AGE), "initial_force initial_information"),
        },
    ),
    "endemic": Kind(
        lambda: km.Endemic,
        {
            **_all(number, "population mortality infected immune vaccination vaccinated_births period r0"),
            **_all(kernel, "infectivity immunity protection"),
            "over_time": time_factor,
            **_BEHAVIOUR,
        },
        changing=lambda model: ("over_time",) if varies(model.over_time) else (),
    ),
    "compartments": Kind(
        lambda: km.CompartmentModel,
        {
            **_all(number, "max_age period"),
            **_all(compartments.names, "compartments infected"),
            "processes": lambda scope, given: scope.each(compartments.process, given),
            "births": time_factor,
            "mortality": rate,
            "breakpoints": numbers,
            "r0": number,
            "r0_when": variant,
        },
        changing=lambda model: model.changing,
    ),
}


def model_type(scope: Scope, given: Any) -> str:
    return type_of(scope, given, KINDS)


def _build_groups(scope: Scope, table: dict[str, Any]) -> None:
    """The names, the population and the matrix depend on each other, so they come first."""
    built = scope.built
    if "groups" in table:
        built["groups"] = scope.at("groups", _GROUPS["groups"], table.pop("groups"))
    scope.people = scope.at("population", population, table.pop("population"))
    built |= {key: scope.at(key, matrix, table.pop(key)) for key in ("contacts", "mixing") if key in table}
    built["population"] = lined_up(scope.people, built.get("contacts", built.get("mixing")), built.get("groups"))


def build_model(scope: Scope, given: Any) -> Any:
    """The model before `r0` rescales it."""
    kind = KINDS[model_type(scope, given)]
    build, converters, built = kind.builder(), kind.keys, scope.built
    table = keyed(given, ["type", *converters], required_by(build))
    if "r0" in table and kind.rescaled in table:
        raise ModelError(f"r0 sets {kind.rescaled}: give one or the other")
    if "max_age" in converters and "max_age" not in table:  # a contact file needs it, even at its default
        built["max_age"] = inspect.signature(build).parameters["max_age"].default
    if "groups" in converters:
        _build_groups(scope, table)
    for key, convert in converters.items():
        if key in table:
            built[key] = scope.at(key, convert, table[key])
    if "r0_when" in built and "r0" not in built:
        raise ModelError("r0_when says what r0 refers to, so r0 must be given")
    return build(**{key: value for key, value in built.items() if key not in ("r0", "r0_when")})


def rescaled(scope: Scope, kind: Kind) -> Any:
    """The model that was built, with the scenario's `r0` if it has one."""
    if "r0" not in scope.built:
        return scope.unscaled
    r0 = scope.built["r0"]
    return with_r0(scope, scope.unscaled, r0) if "r0_when" in kind.keys else scope.unscaled.scaled_to(r0)
