"""The commands that put one question to the scenario's model, whatever its kind."""

from collections.abc import Callable
from typing import Any

import kermack as km
from kermack._errors import ModelError
from kermack.cli.options import age_edges, age_span, names, number_or_text, pairs
from kermack.cli.output import Report
from kermack.cli.render import render
from kermack.core.contract import ask
from kermack.scenario import variants


def _report(scenario: "km.Scenario", question: str, options: dict[str, Any]) -> Report:
    if question != "simulate" and question in scenario.model.questions():
        require_steady(scenario, question)
    return render(ask(scenario.model, question, options), scenario.time_unit)


def require_steady(scenario: "km.Scenario", command: str) -> None:
    """A periodic model has reproduction numbers as it is, but no equilibrium."""
    if scenario.changing and (scenario.model.period is None or command in ("equilibrium", "stability", "fit")):
        raise ModelError(
            f"{command} needs rates that stay the same, but these change in time: {', '.join(scenario.changing)}. "
            "Say which time you mean: --frozen TIME keeps the rates of that time for ever, without campaigns"
        )


def _shares(text: str) -> dict[str, Any]:
    return {name: number_or_text(share) for name, share in pairs("--start", text.split(",")).items()}


def _parsed(options: dict[str, Any]) -> dict[str, Any]:
    """With the flags that hold lists read from their text."""
    parsers: dict[str, Callable[[str], Any]] = {"edges": age_edges, "ages": age_span, "of": names, "start": _shares}
    return {name: parsers[name](str(value)) if name in parsers else value for name, value in options.items()}


def r0(scenario: "km.Scenario", routes: str | None = None, elasticities: bool = False, **options: Any) -> Report:
    if routes is not None:
        options["routes"] = [route.strip() for route in routes.split(",")]
    if elasticities:
        options["elasticities"] = True
    return _report(scenario, "r0", options)


def simulate(scenario: "km.Scenario", **options: Any) -> Report:
    if "rtol" in options and "step" in options:
        raise ModelError("a step fixes the scheme and its error, so rtol would have no effect: give one or the other")
    # A flag overrides the scenario's [run], whose step and rtol exclude each other too.
    overridden: tuple[str, ...] = ()
    if "rtol" in options:
        overridden = ("step", "order")
    elif "step" in options:
        overridden = ("rtol",)
    merged = variants.overridden(scenario.run, _parsed(options))
    arguments = {name: value for name, value in merged.items() if name in options or name not in overridden}
    if "t_end" not in arguments and "simulate" in scenario.model.questions():
        raise ModelError("say how long to run, with --t-end or with t_end in [run]")
    return _report(scenario, "simulate", arguments)


def final_size(scenario: "km.Scenario", **options: Any) -> Report:
    return _report(scenario, "final-size", options)


def equilibrium(scenario: "km.Scenario", **options: Any) -> Report:
    return _report(scenario, "equilibrium", _parsed(options))


def stability(scenario: "km.Scenario", **options: Any) -> Report:
    return _report(scenario, "stability", options)
