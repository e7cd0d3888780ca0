"""From the flags of `kermack fit` to the arguments of `km.fit`."""

import math
import re
from collections.abc import Callable, Mapping
from inspect import signature
from pathlib import Path
from typing import Any

import kermack as km
from kermack._errors import ModelError, choice, collecting, warn
from kermack.cli.inspection import reader_options
from kermack.cli.options import finite_numbers, number_or_text, pairs
from kermack.core.contract import Model
from kermack.scenario.advice import advising, as_flags
from kermack.scenario.load import changed, kernel_in
from kermack.tables.counts import understand_counts
from kermack.tables.reading import Reading
from kermack.tables.serology import understand_serology
from kermack.tables.source import read_bytes

_READERS: dict[str, Callable[..., Reading[Any]]] = {"serology": understand_serology, "counts": understand_counts}
_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "fortnight": 14.0, "month": 365.25 / 12, "year": 365.25}
_SHORT = {"h": "hour", "hr": "hour", "d": "day", "w": "week", "wk": "week", "mo": "month", "y": "year", "yr": "year"}
_SAME_SPACING = 0.02  # relative: a month may be taken as 30 days, and a year as 52 weeks
_WITHOUT_TIMES = ", by row"  # how the reader of counts says so
READER_FLAGS = {name for reader in _READERS.values() for name in signature(reader).parameters}
_LAW = re.compile(r"[a-z-]+\s*,.*=.*")


def bounds_of(vary: list[str]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name, text in pairs("--vary", vary).items():
        limits = finite_numbers(name, text.split(":"), "LO:HI")
        if len(limits) != 2 or limits[0] >= limits[1]:
            raise ModelError(f"--vary {name} needs LO:HI, the least and the greatest value to try, not {text!r}")
        bounds[name] = (limits[0], limits[1])
    return bounds


def read_data(file: Path, kind: str | None, given: Mapping[str, Any], model: Model) -> Reading[Any]:
    """As that `kind` of table; or else as the only kind that the file and the readers' flags allow."""
    options = reader_options(given)
    kinds = list(_READERS) if kind is None else [choice("kind of data", kind, _READERS)]
    for name in options:
        if not (suited := [one for one in kinds if name in signature(_READERS[one]).parameters]):
            raise ModelError(f"{as_flags(name, None)} does not apply to {kinds[0]}")
        kinds = suited
    if len(kinds) == 1:
        with advising(as_flags):
            return _READERS[kinds[0]](file, **options)
    read_bytes(file)
    readings, reasons = [], {}
    for name in kinds:
        try:
            with collecting() as doubts:
                reading = read_data(file, name, given, model)
        except ModelError as error:
            reasons[name] = str(error)
            continue
        if doubts and reading.taken.endswith(_WITHOUT_TIMES):  # as almost any table can be read
            reasons[name] = f"{file}: there is no column of times. Name it with --time, or give --as counts"
        else:
            readings.append((reading, doubts))
    if len(readings) > 1:
        raise ModelError(f"{file} could hold serology or counts: say which, with --as serology or --as counts")
    if not readings:
        if model.observations().seroprevalence is None or len(set(reasons.values())) == 1:
            raise ModelError(reasons["counts"])
        raise ModelError(" ".join(f"As {name}, {reason.rstrip('.')}." for name, reason in reasons.items()))
    reading, doubts = readings[0]
    for doubt in doubts:
        warn(doubt)
    return reading


def days_in(time_unit: str) -> float | None:
    word = time_unit.strip().lower().removesuffix("s")
    return _DAYS_IN.get(_SHORT.get(word, word))


def spacing_of(days: float | None, time_unit: str, given: float | None) -> float:
    """The model's time for a count that covers so many `days`. If nothing tells it, one unit, with a warning."""
    unit = days_in(time_unit)
    if days and unit:
        if given is not None and not math.isclose(given, days / unit, rel_tol=_SAME_SPACING):
            warn(f"--spacing is {given:g}, but in the file the counts are {days / unit:.6g} {time_unit} apart")
        return days / unit if given is None else given
    if given is None and days:
        warn(
            f"each count covers {days:g} day{'s' * (days != 1)}, which is taken as the model's unit of time. If that "
            'is right, give --spacing 1; if not, give the scenario a time_unit, such as "days" or "weeks"'
        )
    elif given is None:
        one = f"one {time_unit.removesuffix('s')}" if unit else "one unit of the model's time"
        warn(f"the file does not say how long a count is, so each is taken to cover {one}. Say so with --spacing")
    return 1.0 if given is None else given


def check_age_unit(time_unit: str) -> None:
    if days_in(time_unit) not in (None, _DAYS_IN["year"]):
        warn(
            f"the scenario is in {time_unit}, so the survey's ages are taken to be {time_unit} too. If they are years, "
            "the fit is wrong: write the scenario in years"
        )


def reporting_of(text: str) -> Any:
    shares = pairs("--reporting", text.split(",")) if "=" in text else {"": text}
    values = {name: number_or_text(share) for name, share in shares.items()}
    if any(isinstance(value, str) for value in values.values()):
        raise ModelError(
            f"--reporting needs a share, or GROUP=SHARE for each group with commas between, not {text!r}. "
            "To fit it, give --vary reporting=LO:HI"
        )
    return values.get("", values)


def file_or_text(delay: str) -> Path | str:
    return delay if _LAW.fullmatch(delay) or not isinstance(number_or_text(delay), str) else Path(delay)


def delay_of(given: Path | str, scenario: "km.Scenario") -> Any:
    """A time or a law is in the model's unit, and a file is by day."""
    if isinstance(given, Path):
        if not given.expanduser().exists():
            raise ModelError(f"--delay needs a time, a law such as gamma,mean=5,sd=2, or a file, not {str(given)!r}")
        if days_in(scenario.time_unit) != 1:
            raise ModelError(
                'a file of delays is by day, so the scenario needs time_unit = "days". In another unit give a law, '
                "as in --delay gamma,mean=1,sd=0.5"
            )
        return km.read_intervals(given)
    name, *rest = given.split(",")
    if not rest:
        return number_or_text(name)
    fields = {key: number_or_text(text) for key, text in pairs("--delay", rest).items()}
    try:
        return kernel_in(scenario, fields | {"type": name.strip()})
    except ModelError as error:
        raise ModelError(f"--delay: {error}") from None


def initial_of(scenario: "km.Scenario", varied: list[str]) -> Callable[..., Any] | None:
    """The start in the scenario's [run], which may depend on the parameters."""
    keys = list(scenario.run)  # a start is computed if it is looked up
    if "t_start" in keys and scenario.run["t_start"] != 0:
        raise ModelError(
            f"the first count begins at time 0, but the scenario's run begins at {scenario.run['t_start']:g}: "
            "measure the scenario's times from the start of the counts, and take t_start out of [run]"
        )
    if "start" not in keys:
        return None
    return lambda **values: changed(scenario, {name: values[name] for name in varied}).run["start"]
