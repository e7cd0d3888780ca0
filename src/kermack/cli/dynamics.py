"""`kermack simulate`, `final-size` and `stability`."""

from functools import partial
from typing import Any

import numpy as np

import kermack as km
from kermack._errors import ConvergenceError, ModelError, warn
from kermack.cli.output import Report, table

_ANSWERS = {
    "next_generation": "r0",
    "final_size": "r0, simulate or final-size",
    "stability": "r0, simulate or stability",
}


def _require(model: Any, method: str) -> None:
    if not hasattr(model, method):
        others = next(commands for name, commands in _ANSWERS.items() if hasattr(model, name))
        raise ModelError(f"{method.replace('_', '-')} does not apply to {type(model).__name__}: try kermack {others}")


def per_time(scenario: "km.Scenario") -> str:
    return f" per {scenario.time_unit.removesuffix('s') or 'unit time'}"


def people(count: float) -> str:
    return f"{count:,.0f}" if 1e6 <= count < 1e15 else f"{count:,.7g}"


def scheme_of(model: Any, options: dict[str, Any], continuous: str) -> dict[str, Any]:
    """The method that `options` choose, once none of them would be ignored."""
    closed = hasattr(model, "final_size")
    if not closed and (unused := options.keys() - {"step"}):
        raise ModelError(f"{min(unused)} does not apply here to a Behavioural model")
    if "step" not in options:
        if unused := options.keys() & {"method", "order"}:
            raise ModelError(f"{min(unused)} chooses a scheme, so it needs a step")
        return {"name": continuous}
    name = options.get("method", "gregory" if closed else "nsfd")
    if name != "gregory" and "order" in options:
        raise ModelError(f"order applies to gregory only, not to {name}")
    return {"name": name, "step": options["step"]} | ({"order": options.get("order", 4)} if name == "gregory" else {})


def _by_group(final: "km.FinalSize") -> dict[str, Any]:
    return {
        name: getattr(final, name)
        for name in ("groups", "susceptible", "attack_rate", "overall_attack_rate", "residual")
    }


def final_size(scenario: "km.Scenario", **options: Any) -> Report:
    model = scenario.model
    _require(model, "final_size")
    method = scheme_of(model, options, "the final size relation")
    final = model.final_size(**options)
    rows = (
        [*zip(final.groups, model.population, final.susceptible, final.attack_rate, strict=True)]
        if final.groups
        else []
    )
    rows.append(("all", np.sum(model.population), np.sum(final.susceptible), final.overall_attack_rate))
    shown = ((name, people(size), people(left), f"{100 * rate:.6g}%") for name, size, left, rate in rows)
    lines = table(("group", "population", "still susceptible", "attack rate"), shown)
    lines += ["", f"The attack rate includes the initial cases. The relation's residual is {final.residual:.0e}."]
    return Report(lines, method, _by_group(final), lambda: final.to_frame().reset_index(), [final.plot])


def simulate(scenario: "km.Scenario", **options: Any) -> Report:
    model, arguments = scenario.model, {**scenario.run, **options}
    _require(model, "simulate")
    if "t_end" not in arguments:
        raise ModelError("say how long to run, with --t-end or with t_end in [run]")
    if not hasattr(model, "final_size"):
        if unused := arguments.keys() & {"order", "rtol"}:
            raise ModelError(f"a Behavioural model runs at a fixed step and first order, so it takes no {min(unused)}")
        return _endemic(scenario, model.simulate(**arguments))
    if "rtol" in options and "step" in options:
        raise ModelError("a step fixes the scheme and its error, so rtol would have no effect: give one or the other")
    if "rtol" in options:
        arguments = {
            name: value for name, value in arguments.items() if name not in ("step", "order") or name in options
        }
    if "order" in arguments and ("step" not in arguments or arguments.get("method", "gregory") != "gregory"):
        warn("order has no effect without a step, or with a method other than gregory")
    if not model._system.seeded.any():
        raise ModelError("nobody is infected at time 0, so nothing would happen: set infected")
    return _closed(scenario, model.simulate(**arguments), arguments)


def _closed(scenario: "km.Scenario", run: "km.Outbreak", arguments: dict[str, Any]) -> Report:
    peak, unit, fixed = run.peak(), scenario.time_unit, "step" in arguments
    method = {"name": run.method, "step": run.step, "t_end": run.t[-1]} | (
        {} if fixed else {"rtol": arguments.get("rtol", 1e-6)}
    )
    results: dict[str, Any] = {
        "R0": scenario.model.reproduction_number(),
        "peak": peak._asdict(),
        "cases": np.sum(run.series["cases"][-1]),
    }
    rising = ", and still rising" * (peak.time == float(run.t[-1]))
    rows = [
        ("R0", f"{results['R0']:.6g}"),
        (
            "peak",
            f"{people(peak.height)} new cases{per_time(scenario)}, at t = {f'{peak.time:.5g} {unit}'.strip()}{rising}",
        ),
        (f"new cases by t = {run.t[-1]:g}", people(results["cases"])),
    ]
    results |= {"final_size": None, "error": None}
    try:
        final = run._final_size()
        results["final_size"], left = _by_group(final), people(np.sum(final.susceptible))
        rows.append(
            (
                "final size",
                f"{100 * final.overall_attack_rate:.6g}% infected, {left} still susceptible",
            )
        )
    except ConvergenceError as error:
        warn(f"no final size: {error}")
    if not fixed or run.susceptible.size <= 200_000:  # with a step it costs three more runs
        try:
            results["error"] = run.error
        except ConvergenceError as error:
            warn(f"no error estimate: {error}")
    estimate = "" if results["error"] is None else f"; relative error {run.error:.0e}"
    rows.append(("method", f"{run.method}, {len(run.t) - 1:,} steps of {run.step:.6g}{estimate}"))
    panels = [partial(run.plot, of=of, time_unit=unit) for of in ("incidence", "susceptible")]
    return Report(table(("", ""), rows), method, results, run.to_frame, panels)


def _endemic(scenario: "km.Scenario", run: "km.EndemicRun") -> Report:
    peak, state = run.peak(), run.equilibria.endemic or run.equilibria.disease_free
    last = {name: run.series[name][-1] for name in state._fields}
    number = scenario.model.reproduction_number()
    rows = [
        ("R0", f"{number:.6g}"),
        ("peak", f"{people(peak.height)} new cases{per_time(scenario)}, at t = {peak.time:.6g} {scenario.time_unit}"),
        ("method", f"{run.method}, {len(run.t) - 1:,} steps of {run.step:g}"),
    ]
    states = ((name, f"{last[name]:.8g}", f"{getattr(state, name):.8g}") for name in last)
    lines = [*table(("", ""), rows), "", *table(("", f"at t = {run.t[-1]:g}", "equilibrium"), states)]
    results = {"R0": number, "peak": peak._asdict(), "last": last, "equilibrium": state._asdict()}
    panels = [partial(run.plot, of=of, time_unit=scenario.time_unit) for of in ("force", "susceptible")]
    return Report(lines, {"name": run.method, "step": run.step, "t_end": run.t[-1]}, results, run.to_frame, panels)


def stability(scenario: "km.Scenario", at: str | None = None, **options: Any) -> Report:
    model = scenario.model
    _require(model, "stability")
    method = scheme_of(model, options, "the characteristic equation of the continuous model")
    found, equilibria = model.stability(at=at, **options), model.equilibria(**options)
    state = equilibria.endemic if found.at == "endemic" else equilibria.disease_free
    subject = f"the scheme at step {found.step:g}" if found.step else "the continuous model"
    rows = [
        *((name, f"{value:.9g}") for name, value in state._asdict().items()),
        ("growth rate", f"{'at most ' * found.growth_rate_is_bound}{found.growth_rate:.9g}{per_time(scenario)}"),
        ("unstable roots", found.unstable_roots),
    ]
    for root in found.oscillations[:1]:
        rows.append(
            (
                "leading wave",
                f"period {2 * np.pi / root.imag:.6g} {scenario.time_unit}".strip() + f", growth rate {root.real:.9g}",
            )
        )
    rows.append(
        ("sufficient conditions met", "; ".join(name for name, holds in found.conditions.items() if holds) or "none")
    )
    lines = [f"The {found.at} equilibrium of {subject} is {found.verdict}.", "", *table(("", ""), rows)]
    fields = (
        "verdict",
        "at",
        "unstable_roots",
        "growth_rate",
        "growth_rate_is_bound",
        "frequency",
        "period",
        "roots",
        "searched_to",
        "conditions",
    )
    results = {name: getattr(found, name) for name in fields} | {"equilibrium": state._asdict()}
    return Report(lines, method, results, panels=[partial(found.plot, time_unit=scenario.time_unit)])
