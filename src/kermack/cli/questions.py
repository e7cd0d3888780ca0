"""The commands that put one question to the scenario's model, whatever its kind."""

from typing import Any

import kermack as km
from kermack._errors import ModelError
from kermack.cli.output import Report
from kermack.cli.render import render
from kermack.core.contract import ask


def _report(scenario: "km.Scenario", question: str, options: dict[str, Any]) -> Report:
    return render(ask(scenario.model, question, options), scenario.time_unit)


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
    arguments = {name: value for name, value in scenario.run.items() if name not in overridden} | options
    if "t_end" not in arguments and "simulate" in scenario.model.questions():
        raise ModelError("say how long to run, with --t-end or with t_end in [run]")
    return _report(scenario, "simulate", arguments)


def final_size(scenario: "km.Scenario", **options: Any) -> Report:
    return _report(scenario, "final-size", options)


def stability(scenario: "km.Scenario", **options: Any) -> Report:
    return _report(scenario, "stability", options)
