"""The ways in which a scenario can write a factor of calendar time, for any key that takes one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError, choice
from kermack.core.over_time import TimeTable
from kermack.kernels.steps import Steps
from kermack.scenario.scope import TIME, Convert, Scope, flag, number, numbers, text
from kermack.scenario.values import STEPS, form_of
from kermack.tables.readers import read_samples

_FORMS: dict[str, dict[str, Convert]] = {
    "file": {"file": text, "time": text, "column": text, "steps": flag},
    "times": {"times": numbers, "values": numbers, "steps": flag},
    "edges": STEPS,
}


def time_factor(scope: Scope, given: Any) -> Any:
    """A number, a formula in `time`, steps, or a table of times, which may be in a file."""
    if not isinstance(given, dict):
        return scope.formula(given, TIME) if isinstance(given, str) else number(scope, given)
    form, fields, factor = form_of(scope, given, _FORMS)
    if form == "edges":
        return factor * Steps(**fields)
    if form == "file":
        fields["times"], columns = time_columns(scope, fields)
        (fields["values"],) = columns.values()
    times = check.array("times", fields["times"], ndim=1, signed=True)
    values = check.array("values", fields.get("values", []), ndim=1)
    if not 0 < len(times) == len(values):
        raise ModelError(f"a table needs one value for each time, but has {len(values)} for {len(times)}")
    if np.any(np.diff(times) <= 0):
        raise ModelError(f"the times must increase, but {times[1:][np.diff(times) <= 0][0]:g} does not")
    return TimeTable(times, factor * values, fields.get("steps", False))


def is_time_table(given: Mapping[str, Any]) -> bool:
    """Whether a table has one of the forms of a factor of time, and so is no table by group."""
    return not given.keys().isdisjoint(_FORMS)


def time_columns(scope: Scope, fields: Mapping[str, Any], groups: Sequence[str] = ()) -> tuple[Array, dict[str, Array]]:
    """The times of a file, and its one column of values; or, if none is named, a column for each of the `groups`."""
    frame = scope.document.table(read_samples, fields["file"], {})
    headers = list(frame)
    by_group = len(groups) > 1 and "column" not in fields and set(groups) < set(headers)
    taken = list(groups) if by_group else [choice("column", fields["column"], headers)] if "column" in fields else []
    others = [header for header in headers if header not in taken]
    if len(others) != (1 if taken else 2) and not (taken and "time" in fields):
        hint = f", or head a column with each group's name ({', '.join(groups)})" if len(groups) > 1 else ""
        raise ModelError(f'say which columns to take, with time = "..." and column = "..."{hint}: {", ".join(headers)}')
    time = choice("column", fields.get("time", next(iter(others), "")), headers)
    taken = taken or [header for header in headers if header != time]
    return frame[time].to_numpy(), {header: frame[header].to_numpy() for header in taken}
