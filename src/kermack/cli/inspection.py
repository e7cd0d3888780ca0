"""`kermack inspect`: what a reader understands of a table."""

import hashlib
import math
from collections.abc import Callable, Mapping
from inspect import signature
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import exprel

import kermack as km
from kermack._errors import ModelError, choice
from kermack.cli import output, session
from kermack.cli.options import age_edges, pairs
from kermack.cli.output import Report, table
from kermack.scenario.advice import advising, as_flags, is_position, respelt
from kermack.tables.contacts import understand_contacts
from kermack.tables.readers import understand_intervals, understand_population, understand_rates
from kermack.tables.reading import Reading
from kermack.tables.source import read_bytes

_MOST_SHOWN = 30  # rows of a listing, beyond which its middle is left out; arbitrary
_WIDEST_MATRIX = 8  # groups, beyond which only the sums of the rows fit a terminal
_OLD_AGE = 60  # rates look like a life table's if they run from birth to at least this age, and end near their top

Facts = list[tuple[str, str]]
Description = tuple[Facts, list[str], dict[str, Any]]  # the summary, the listing, and the results for JSON


def inspect(file: Path, kind: str, given: Mapping[str, Any], plot: Path | None, as_json: bool) -> int:
    """Read `file` as that `kind` of table with the `given` flags, and print what was understood."""
    understand, describe = _KINDS[choice("kind of table", kind, _KINDS)]
    options = _reader_options(given)
    for name in options:
        if name not in signature(understand).parameters:
            raise ModelError(f"{as_flags(name, None)} has no effect on --as {kind}")
    session.check_figure_name(plot)
    with session.printing_warnings() as warnings:
        if plot:
            output.check_destination(plot, [file])
        with advising(as_flags):
            reading = understand(file, **options)
        report = _report(reading, describe)
        report.panels = [reading.value.plot]
        session.save(report, file.name, None, plot)
    if as_json:
        files = {str(file): hashlib.sha256(read_bytes(file)).hexdigest()}
        session.print_json("inspect", {"files": files, "as": kind, "options": options}, report, warnings)
    else:
        print("\n".join(map(output.printable, [*report.lines, *(["", f"Wrote {plot}"] if plot else [])])))
    return 0


def _reader_options(given: Mapping[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value not in (None, []) and value is not False}
    if "where" in options:
        options["where"] = pairs("--where", options["where"])
    if "column" in options:
        columns = [int(text) if is_position(text) else _unquoted(text) for text in options["column"]]
        options["column"] = columns[0] if len(columns) == 1 else columns
    if "edges" in options:
        options["edges"] = age_edges(options["edges"])
    return options


def _unquoted(header: str) -> str:
    return header[1:-1] if len(header) > 1 and header[0] == header[-1] == '"' else header


def _report(reading: Reading[Any], describe: Callable[[Any], Description]) -> Report:
    summary, listing, results = describe(reading.value)
    notes = [respelt(note, as_flags) for note in reading.notes]
    orientation = respelt(reading.orientation, as_flags)
    facts = [("file", reading.path), ("taken", reading.taken), ("orientation", orientation), *summary]
    facts += [("note", note) for note in notes]
    lines = [*table(("", ""), [fact for fact in facts if fact[1]]), "", *listing, ""]
    if passed := reading.passed_over:
        lines += _listing(("row passed over", "why", "text"), [(row.row, row.why, row.text) for row in passed])
    else:
        lines.append("No row was passed over.")
    method = {"name": "table reader", "taken": reading.taken, "orientation": orientation, "notes": notes}
    results["passed_over"] = [{"row": row.row, "text": row.text, "why": row.why} for row in passed]
    return Report(lines, method, results)


def _listing(header: tuple[str, ...], rows: list[tuple[Any, ...]]) -> list[str]:
    if len(rows) > _MOST_SHOWN:
        half = _MOST_SHOWN // 2
        rows = [*rows[:half], (f"({len(rows) - 2 * half:,} more)", *[""] * (len(header) - 1)), *rows[-half:]]
    return table(header, rows)


def _groups(value: "km.Population | km.ContactMatrix") -> tuple[list[str], tuple[str, str], dict[str, Any]]:
    """Their names, a line on them, and the results that say the same."""
    names = list(value.groups or map(str, range(len(value))))
    try:
        edges, fact = value.edges, ("age classes", f"{len(value)}, from {names[0]} to {names[-1]}")
    except ModelError:
        edges, fact = None, ("groups", f"{len(value)}, with no ages")
    return names, fact, {"groups": names, "edges": edges, "values": value.values}


def _population(people: "km.Population") -> Description:
    (names, classes, results), total = _groups(people), float(people.values.sum())
    rows = [(name, f"{size:,.12g}") for name, size in zip(names, people.values, strict=True)]
    return [classes, ("total", f"{total:,.12g}")], _listing(("group", "people"), rows), results | {"total": total}


def _contacts(matrix: "km.ContactMatrix") -> Description:
    (names, classes, results), sums = _groups(matrix), matrix.values.sum(axis=1)
    shown = len(names) if len(names) <= _WIDEST_MATRIX else 0
    rows = [
        (name, *(f"{x:.4g}" for x in (*row[:shown], total)))
        for name, row, total in zip(names, matrix.values, sums, strict=True)
    ]
    mean = ("mean", f"{sums.mean():.6g} contacts per participant, with the groups counted alike")
    listing = _listing(("participant", *names[:shown], "all contacts"), rows)
    return [classes, mean], listing, results | {"row_sums": sums, "mean": sums.mean()}


def _rates(rates: "km.Steps") -> Description:
    edges, values = rates.edges, rates.values
    spans = [f"{a:g} to {b:g}" if b < math.inf else f"{a:g}+" for a, b in pairwise(edges)]
    facts = [("age classes", f"{len(values)}, from age {edges[0]:g} to {edges[-1]:g}")]
    results: dict[str, Any] = {"edges": edges, "values": values, "total": None, "life_expectancy": None}
    if edges[0] == 0 and edges[-2] >= _OLD_AGE and values[-1] > 0 and values[-1] >= values.max() / 2:
        results["life_expectancy"] = _years_lived(rates)
        limit = f", up to age {edges[-1]:g}" if edges[-1] < math.inf else ""
        facts.append(("life expectancy", f"{results['life_expectancy']:.6g}{limit}, if these are death rates"))
    if edges[-1] < math.inf:
        results["total"] = float(np.diff(edges) @ values)
        facts.append(("total", f"{results['total']:.6g}, the rate summed over all ages"))
    else:
        facts.append(("range", f"{values.min():.6g} to {values.max():.6g}"))
    return facts, _listing(("ages", "rate"), [(s, f"{x:.6g}") for s, x in zip(spans, values, strict=True)]), results


def _years_lived(deaths: "km.Steps") -> float:
    """The integral of survival, which is exponential within each class."""
    alive, years = 1.0, 0.0
    for width, rate in zip(np.diff(deaths.edges), deaths.values, strict=True):
        years += alive * (width * exprel(-rate * width) if width < math.inf else 1 / rate)
        alive *= math.exp(-rate * width)
    return float(years)


def _intervals(kernel: "km.kernels.Tabulated") -> Description:
    times = np.array(kernel.breakpoints)
    values = kernel(times)
    held = times[values > 0]
    facts = [
        ("days", f"{held[0]:g} to {held[-1]:g}" if len(held) else ""),
        ("total", f"{kernel.integral:.6g}"),
        ("mean", f"{kernel.mean:.6g}"),
    ]
    listing = _listing(("day", "kernel"), [(f"{t:g}", f"{x:.6g}") for t, x in zip(times, values, strict=True)])
    return facts, listing, {"times": times, "values": values, "total": kernel.integral, "mean": kernel.mean}


_KINDS: dict[str, tuple[Callable[..., Reading[Any]], Callable[[Any], Description]]] = {
    "contacts": (understand_contacts, _contacts),
    "population": (understand_population, _population),
    "rates": (understand_rates, _rates),
    "intervals": (understand_intervals, _intervals),
}
