"""What is done about a closed epidemic: changes of contacts, interventions and vaccination."""

from typing import Any

import kermack as km
from kermack._errors import ModelError
from kermack.scenario.over_time import is_time_table, time_columns, time_factor
from kermack.scenario.scope import Scope, number, text
from kermack.scenario.values import matrix, per_group


def changes(scope: Scope, given: Any) -> dict[float, Any]:
    """From [{ date = 10, factor = 0.4 }, { date = 40, matrix = ... }], or from a file with a row for each date."""
    pairs = (
        _changes_of_file(scope, given) if isinstance(given, dict) and "file" in given else scope.each(_change, given)
    )
    if len(dict(pairs)) < len(pairs):
        raise ModelError("two changes have the same date")
    return dict(pairs)


def _change(scope: Scope, given: Any) -> tuple[float, Any]:
    fields = scope.fields(given, {"date": number, "factor": per_group, "matrix": matrix}, ("date",))
    if len(fields) != 2:
        raise ModelError("a change needs either a factor or a matrix")
    return fields["date"], fields.get("factor", fields.get("matrix"))


def _changes_of_file(scope: Scope, given: Any) -> list[tuple[float, Any]]:
    """One column of factors, or a column for each group under its name."""
    fields = scope.fields(given, {"file": text, "time": text, "column": text, "factor": number})
    groups = getattr(scope.built.get("population"), "groups", None) or ()
    dates, columns = time_columns(scope, fields, groups)
    scale = fields.get("factor", 1.0)
    rows = [{name: scale * float(values[k]) for name, values in columns.items()} for k in range(len(dates))]
    by_group = len(columns) > 1
    return [(float(date), row if by_group else row.popitem()[1]) for date, row in zip(dates, rows, strict=True)]


def interventions(scope: Scope, given: Any) -> list[Any]:
    """From [{ start = 30, end = 90, factor = 0.4 }]."""
    return scope.each(_intervention, given)


def _intervention(scope: Scope, given: Any) -> Any:
    keys = {"start": number, "end": number, "factor": per_group}
    return km.Intervention(**scope.fields(given, keys, ("start", "factor")))


def vaccination(scope: Scope, given: Any) -> Any:
    """A rate that is written as a factor of time; or one for each group, in a list or by name."""
    if isinstance(given, list):
        return scope.each(time_factor, given)
    if isinstance(given, dict) and not is_time_table(given):
        return scope.fields(given, dict.fromkeys(given, time_factor))
    return time_factor(scope, given)
