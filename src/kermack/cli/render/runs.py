"""Simulations and final sizes."""

from typing import Any

import numpy as np

from kermack.cli.output import table
from kermack.cli.render.words import Rendered, duration, people, per_time
from kermack.core.answers import AttackRates, ClosedRun, OpenRun, Run


def attack_rates(answer: AttackRates, time_unit: str) -> Rendered:
    counts = {"population": answer.population, "still susceptible": answer.susceptible}
    if np.any(answer.vaccinated):
        counts["vaccinated"] = answer.vaccinated
    rows: list[tuple[Any, ...]] = []
    if answer.groups:
        rows += zip(answer.groups, *counts.values(), answer.attack_rate, strict=True)
    rows.append(("all", *map(np.sum, counts.values()), answer.overall_attack_rate))
    cells = ((name, *map(people, sizes), f"{100 * rate:.6g}%") for name, *sizes, rate in rows)
    lines = table(("group", *counts, "attack rate"), cells)
    lines += ["", "The attack rate is the share who are ever infected, including the initial cases."]
    lines.append(f"The final size equations are met to within {max(answer.residual, np.finfo(float).eps):.0e}.")
    return lines, _by_group(answer)


def closed_run(answer: ClosedRun, time_unit: str) -> Rendered:
    t_end, final = answer.method["t_end"], answer.final
    rising = ", and still rising" if answer.peak.time == t_end else ""
    rows = [
        ("R0", f"{answer.r0:.6g}"),
        ("peak", _peak(answer, 5, time_unit) + rising),
        (f"new cases by t = {t_end:g}", people(answer.cases)),
    ]
    if answer.vaccinated is not None:
        rows.append((f"vaccinated by t = {t_end:g}", people(answer.vaccinated)))
    if final:
        left = people(np.sum(final.susceptible))
        rows.append(("final size", f"{100 * final.overall_attack_rate:.6g}% infected, {left} still susceptible"))
    results: dict[str, Any] = {
        "R0": answer.r0,
        "peak": answer.peak._asdict(),
        "cases": answer.cases,
        "final_size": _by_group(final) if final else None,
        "error": answer.error,
    }
    if answer.vaccinated is not None:
        results["vaccinated"] = answer.vaccinated
    lines = table(("", ""), [*rows, ("method", _method(answer))])
    if answer.peaks:
        results["peaks"] = {name: peak._asdict() for name, peak in answer.peaks.items()}
        cells = (
            (name, people(height), duration(time, 5, time_unit) + (", and still rising" if time == t_end else ""))
            for name, (time, height) in answer.peaks.items()
        )
        lines += ["", *table(("group", f"peak of new cases {per_time(time_unit)}", "at t ="), cells)]
    return lines, results


def open_run(answer: OpenRun, time_unit: str) -> Rendered:
    rows = [("R0", f"{answer.r0:.6g}"), ("peak", _peak(answer, 6, time_unit)), ("method", _method(answer))]
    columns = {f"at t = {answer.method['t_end']:g}": answer.last}
    if answer.equilibrium:
        columns["equilibrium"] = answer.equilibrium
    shown = [name for name in answer.last if name not in answer.unused]
    states = ((name, *(f"{x[name]:.8g}" if name in x else "" for x in columns.values())) for name in shown)
    lines = [*table(("", ""), rows), "", *table(("", *columns), states)]
    return lines, {
        "R0": answer.r0,
        "peak": answer.peak._asdict(),
        "last": answer.last,
        "equilibrium": answer.equilibrium,
        "error": answer.error,
    }


def _by_group(answer: AttackRates) -> dict[str, Any]:
    fields = ("groups", "susceptible", "attack_rate", "overall_attack_rate", "residual")
    vaccinated = {"vaccinated": answer.vaccinated} if np.any(answer.vaccinated) else {}
    return {name: getattr(answer, name) for name in fields} | vaccinated


def _peak(answer: Run, digits: int, time_unit: str) -> str:
    time, height = answer.peak
    return f"{people(height)} new cases {per_time(time_unit)}, at t = {duration(time, digits, time_unit)}"


def _method(answer: Run) -> str:
    estimate = "" if answer.error is None else f"; relative error {answer.error:.0e}"
    return f"{answer.method['name']}, {answer.steps:,} steps of {answer.method['step']:.6g}{estimate}"
