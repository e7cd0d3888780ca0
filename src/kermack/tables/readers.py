"""Reading one value for each age or day: populations, rates and serial intervals."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError, warn
from kermack.core.contacts import Population
from kermack.kernels.linear import Tabulated
from kermack.kernels.steps import Steps
from kermack.tables.columns import classes, counts_up, note_age_unit
from kermack.tables.frame import is_total, key, read_frame
from kermack.tables.numbers import is_number
from kermack.tables.pairs import Headers, Pairs, find_pairs, require_no_gap
from kermack.tables.reading import Reading
from kermack.tables.sheet import Source

if TYPE_CHECKING:
    import pandas as pd

_AGES = r"\bage|\bgroup|\balter|\bedad|\bet[a\u00e0]\b|\u00e2ge"
_PEOPLE = Headers(_AGES, r"value|(total )?population|total|pop(total)?|both sexes|count|n|people|persons")
_RATES = Headers(_AGES, r"value|rate|n?mx|asfr")
_MASSES = Headers(r"\b(days?|t|time|interval|lag|delay|tag|jour)\b", r"value|mass|p|prob(ability)?|pmf")


def read_population(
    path: Source,
    edges: ArrayLike | None = None,
    *,
    column: str | int | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    factor: float | None = None,
) -> Population:
    """Read the number of people in each group, from a column or a row.

    Args:
        path: A CSV, TSV, text or xlsx file (or an open one).
        edges: The age classes wanted, as for `Population.regroup`. A file that labels no ages is taken to be in them.
        column, where, sheet, decimal, encoding: As for `read_contacts`.

    >>> from io import StringIO
    >>> read_population(StringIO("age,people\\n0-4,10\\n5-9,20\\n10+,70"), edges=[0, 10]).values.tolist()
    [30.0, 70.0]
    """
    return _by_group(find_pairs(read_frame(path, sheet, encoding, decimal), column, where, _PEOPLE), edges, counts=True)


def read_by_group(path: Source, name: str, counts: bool, edges: ArrayLike | None = None, **options: Any) -> Population:
    """As `read_population`, for another quantity: of several columns, only one called `name` is taken unasked."""
    frame = read_frame(path, *map(options.get, ("sheet", "encoding", "decimal")))
    pairs = find_pairs(frame, options.get("column"), options.get("where"), Headers(_AGES, re.escape(key(name))))
    return _by_group(pairs, edges, counts=counts)


def _by_group(pairs: Pairs, edges: ArrayLike | None, *, counts: bool) -> Population:
    frame, labels, header, cells = pairs
    values = frame.numbers(cells, counts=counts)
    if counts:
        _question_first_zero(pairs, "an empty group")
    for k in reversed([k for k, label in enumerate(labels) if is_total(label)]):
        total, values = values[k], np.delete(values, k)
        if counts and abs(values.sum() - total) > 0.005 * total:
            raise frame.error(
                f"the total is {total:,.10g}, but the other rows add up to {values.sum():,.10g}", cells[k]
            )
        del labels[k]
    if labels and not header and counts_up(labels) and edges is not None and np.size(edges) - len(labels) not in (0, 1):
        raise frame.error(
            f"the {len(labels)} rows are numbered, and edges= has {np.size(edges)} entries. If the numbers are years "
            "of age, put the header 'age' above them"
        )
    order, groups, found = classes(frame, labels, header)
    if (
        found is None
        and groups
        and not frame.header
        and re.fullmatch(r"(19|20)\d\d", cells[0].text)
        and values[0] % 100
    ):
        warn(f"{frame.path}: {groups[0]!r} is read as a group of {cells[0].text}. If that is a header, call it 'group'")
    try:
        if found is None and groups is None:
            return Population(values, edges=getattr(edges, "edges", edges))
        population = Population(values[order], groups, found)
        return population if edges is None else population.regroup(edges)
    except ModelError as error:
        raise frame.error(str(error)) from None


def read_rates(
    path: Source,
    column: str | int | None = None,
    *,
    last_age: float | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    factor: float | None = None,
    quantity: str | None = None,
) -> Steps:
    """Read a rate for each age class, such as a life table's death rates.

    Args:
        path: A CSV, TSV, text or xlsx file. Its ages are classes such as "15-19", or their lower limits.
        column: The column of rates, if there are several: its header, or its number from 1.
        last_age: Where a last class that is given by its lower limit ends. A table from age 0 leaves it open.
        where, sheet, decimal, encoding: As for `read_contacts`.

    >>> from io import StringIO
    >>> read_rates(StringIO("age,births\\n15-24,0.04\\n25-44,0.06"))([10, 20, 30]).tolist()
    [0.0, 0.04, 0.06]
    """
    pairs = find_pairs(read_frame(path, sheet, encoding, decimal), column, where, _RATES)
    frame, labels, header, cells = pairs.without_totals()
    found = frame.ages(labels)
    if found is None:
        raise frame.error("there is no column of ages, such as 0, 1, 5 or 15-19, 20-24")
    order, edges = found
    note_age_unit(frame, header)
    if last_age is not None:
        edges[-1] = check.limit("last_age", last_age, edges[-2])
    elif edges[0] > 0 and is_number(labels[order[-1]].text):
        raise frame.error(
            f"the last class begins at age {edges[-2]:g}: say where it ends with last_age=", labels[order[-1]]
        )
    return Steps(edges, frame.numbers(cells)[order])


def read_intervals(
    path: Source,
    first_day: float | None = None,
    *,
    column: str | int | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    factor: float | None = None,
) -> Tabulated:
    """Read a serial or generation interval, as a kernel with the table's own mass and mean.

    Args:
        path: A CSV, TSV, text or xlsx file with the chance of each day, in a column or a row.
        first_day: The day of the first value. It is required if the file gives no days.
        column, where, sheet, decimal, encoding: As for `read_contacts`.

    >>> from io import StringIO
    >>> round(read_intervals(StringIO("0.2,0.5,0.3"), first_day=1).mean, 9)
    2.1
    """
    pairs = find_pairs(read_frame(path, sheet, encoding, decimal), column, where, _MASSES)
    frame, labels, header, cells = pairs.without_totals()
    masses = frame.numbers(cells)
    labels = [cell._replace(text=re.sub(r"(?i)^(?:day|d)[ _]?|\s?d(?:ays?)?$", "", cell.text)) for cell in labels]
    days = frame.numbers(labels, signed=True)
    for k in np.flatnonzero(days < 0)[:1]:
        raise frame.error(
            f"day {days[k]:g} is negative, but nobody infects before being infected: use a generation interval",
            labels[k],
        )
    if first_day is not None:
        first = check.number("first_day", first_day)
        # A numbering without a name may be no more than the rows' numbers, so the user's word counts for more.
        if labels and days.min() != first and (header or not counts_up(labels)):
            raise frame.error(
                f"first_day is {first:g}, but the file begins at day {days.min():g}", labels[days.argmin()]
            )
        if first:
            _question_first_zero(pairs, f"the chance of day {first:g}")
        days = days - days.min() + first if labels else first + np.arange(len(masses))
    elif not labels or _are_row_numbers(pairs, masses):
        raise frame.error(
            "the file gives no days: say whether it begins at day 0 or 1, with first_day=0 or first_day=1"
        )

    order = np.argsort(days, kind="stable")
    gaps = np.diff(days[order])
    for k in np.flatnonzero((gaps == 0) | (gaps > gaps.min(where=gaps > 0, initial=math.inf) * (1 + 1e-6)))[:1]:
        problem = "is there twice" if gaps[k] == 0 else f"follows day {days[order[k]]:g}: give every day a row"
        raise frame.error(f"day {days[order[k + 1]]:g} {problem}", labels[order[k + 1]])
    try:
        kernel = Tabulated.from_masses(days[order], masses[order])
    except ModelError as error:
        raise frame.error(str(error)) from None
    if abs(masses.sum() - 1) > 0.02:
        cause = "is its tail cut off?" if masses.sum() < 1 else "are they counts or per cent?"
        warn(f"{frame.path}: the masses add up to {masses.sum():.4g}, not 1: {cause} They are not rescaled.")
    return kernel


def _are_row_numbers(pairs: Pairs, masses: Array) -> bool:
    """Whether an unnamed numbering looks like that of pandas, or of R before a table that begins at day 0."""
    frame, labels, header, _ = pairs
    if header or not frame.header or not counts_up(labels):
        return False
    others = sum(is_number(cell.text) for cell in frame.rows[0]) > 2
    return labels[0].text == "0" or masses[0] == 0 or others or frame.name(1) == "x"


def _question_first_zero(pairs: Pairs, meaning: str) -> None:
    frame, labels, _, cells = pairs
    if not labels and not frame.header and cells[0].text == "0" and cells[0].row < cells[-1].row:
        warn(f"{frame.path}: the first 0 is read as {meaning}. If it is the header that pandas writes, remove it")


def read_samples(path: Source) -> "pd.DataFrame":
    """A row for each sampled point, under the names of the parameters. An unnamed first column is an index."""
    import pandas as pd

    frame = read_frame(path, None, None, None)
    columns = [k for k in range(frame.width) if k or frame.name(0)]
    names = [frame.name(k) for k in columns]
    if not frame.header or not all(names) or len(set(names)) < len(names):
        raise frame.error("each column needs a header of its own: the name of a parameter")
    if frame.width == 1:
        require_no_gap(frame)
    values = frame.numbers([row[k] for row in frame.rows for k in columns], signed=True)
    return pd.DataFrame(values.reshape(-1, len(columns)), columns=names)


def understand_population(path: Source, *arguments: Any, **options: Any) -> Reading[Population]:
    return Reading(read_population(path, *arguments, **options), str(path), "")


def understand_rates(path: Source, *arguments: Any, **options: Any) -> Reading[Steps]:
    return Reading(read_rates(path, *arguments, **options), str(path), "")


def understand_intervals(path: Source, *arguments: Any, **options: Any) -> Reading[Tabulated]:
    return Reading(read_intervals(path, *arguments, **options), str(path), "")
