"""Reading a contact matrix, wide or long."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError, warn
from kermack._labels import age_range
from kermack.core.contacts import ContactMatrix
from kermack.tables.columns import classes, counts_up, rises, value_column
from kermack.tables.frame import Frame, is_total, key, read_frame
from kermack.tables.numbers import is_number, parse
from kermack.tables.sheet import Cell, Source

_HAS_CONTACTS = {
    "contactor",
    "contacter",
    "respondent",
    "participant",
    "part",
    "ego",
    "from",
    "row",
    "individual",
    "i",
    "var1",
}
_IS_CONTACTED = {"contact", "contactee", "cotactee", "contacted", "cnt", "alter", "to", "column", "col", "j", "var2"}

_VALUES = r"value|(mean )?(number of )?contacts|mean|(contact )?rate"

Layout = tuple[list[Cell], Array]  # the labels, if any, and the matrix in their order


def read_contacts(
    path: Source,
    edges: ArrayLike | None = None,
    *,
    transpose: bool = False,
    column: str | int | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> ContactMatrix:
    """Read a matrix whose row is the person who has the contacts: bare or labelled, wide or long.

    Args:
        path: A CSV, TSV, text or xlsx file (or an open one).
        edges: The age classes of a file that does not label them.
        transpose: The file has that person in its columns.
        column: In a long table, the column of values: its header, or its number from 1.
        where: Keep the rows with these values, as in `{"country": "Italy"}`.
        sheet: The sheet of a workbook that has several.
        decimal: "." or ",", for a file that leaves it in doubt.
        encoding: The code page of a text file that is not Unicode.

    >>> from io import StringIO
    >>> read_contacts(StringIO("age;0-19;20+\\n0-19;7,5;4\\n20+;1,5;8")).values.tolist()
    [[7.5, 4.0], [1.5, 8.0]]
    """
    frame = read_frame(path, sheet, encoding, decimal).where(where)
    transpose = check.flag("transpose", transpose)
    labels, values = _long(frame, column, transpose) or _wide(frame, column, transpose)
    order, groups, found = classes(frame, labels, "age" if frame.header and "age" in key(frame.name(0)) else "")
    values = values[np.ix_(order, order)] if labels else values
    try:
        matrix = ContactMatrix(values.T if transpose else values, groups, found if edges is None else edges)
    except ModelError as error:
        raise frame.error(str(error)) from None
    if found is not None and not np.array_equal(matrix.edges[:-1], found[:-1]):
        raise frame.error("edges= differs from the file's own age classes. To merge classes, use regroup()")
    return matrix


def _same(cell: Cell) -> object:
    return age_range(cell.text) or key(cell.text)


def _leaning(header: str) -> int:
    """Positive if it names the person who has the contacts, and negative if the one contacted."""
    words = set(key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)).split())
    return bool(words & _HAS_CONTACTS) * 2 or -bool(words & _IS_CONTACTED)


def _long(frame: Frame, column: str | int | None, transpose: bool) -> Layout | None:
    """A row for each pair of groups, or None if the table is not of that kind."""
    if not 3 <= frame.width <= 40 or len(frame.rows) <= max(frame.width + 1, 4) * (not frame.header):
        return None
    sets = [set(map(_same, frame.column(k))) for k in range(frame.width)]
    pairs = [
        (a, b)
        for a, b in combinations(range(frame.width), 2)
        if len(sets[a] & sets[b]) > max(1, len(sets[a] | sets[b]) / 2) and len(sets[a]) ** 2 < 2 * len(frame.rows)
    ]
    if not pairs or (len(frame.rows) in (frame.width, frame.width - 1) and is_number(frame.rows[0][pairs[0][0]].text)):
        return None
    first, second = pairs[0]
    leaning = [_leaning(frame.name(k)) for k in (first, second)]
    if leaning[0] < leaning[1]:
        first, second = second, first
    elif leaning[0] == leaning[1] and not transpose:
        warn(
            f"{frame.path}: column {first + 1} is taken as the person who has the contacts; if not, say transpose=True"
        )

    labels = list({_same(cell): cell for cell in reversed(frame.column(first))}.values())
    labels.sort(key=lambda cell: (parse(cell.text, ".") or 0, cell.row))
    frame.ages([*labels])  # a damaged label is a better explanation than the gap that it leaves
    place = {_same(cell): k for k, cell in enumerate(labels)}
    values = frame.numbers(frame.column(value_column(frame, column, {first, second}, _VALUES)))
    matrix, seen = np.zeros((len(labels),) * 2), np.zeros((len(labels),) * 2, dtype=int)
    for row, value in zip(frame.rows, values, strict=True):
        if _same(row[second]) not in place:
            raise frame.error(f"the group {row[second].text!r} is not in column {row[first].column}", row[second])
        at = place[_same(row[first])], place[_same(row[second])]
        if seen[at]:
            others = [
                frame.name(k) or str(k + 1)
                for k, found in enumerate(sets)
                if 1 < len(found) <= len(frame.rows) / len(place) ** 2 and k not in (first, second)
            ]
            hint = f"choose one table with where={{column: value}} on {', '.join(others)}" if others else "remove one"
            raise frame.error(f"this pair of groups is also in row {seen[at]}: {hint}", row[first])
        matrix[at], seen[at] = value, row[first].row
    for i, j in np.argwhere(seen == 0)[:1]:
        raise frame.error(
            f"no row gives the contacts of {labels[i].text!r} with {labels[j].text!r}. Write 0 if zero is meant"
        )
    return labels, matrix


def _labels_first(frame: Frame) -> Frame:
    """With the column of labels in front, and without any other column of words."""
    worded = [k for k in range(frame.width) if not any(is_number(cell.text) for cell in frame.column(k))]
    if not worded or len(frame.rows) < 2:
        return frame
    names = set(map(_same, frame.header))
    best = max(worded, key=lambda k: len(names & set(map(_same, frame.column(k)))))
    notes = (
        {k for k in worded if _same(frame.header[k]) not in map(_same, frame.column(best))} if frame.header else set()
    )
    if not any(cell.text for cell in frame.column(best)):
        return frame
    if best == 1 and frame.header and not frame.name(0) and counts_up(frame.column(0)):
        notes = {0, *notes}  # row numbers
    order = [best, *(k for k in range(frame.width) if k != best and k not in notes)]
    header, *rows = ([row[k] for k in order] if row else [] for row in (frame.header, *frame.rows))
    return replace(frame, header=header, rows=rows)


def _wide(frame: Frame, column: str | int | None, transpose: bool) -> Layout:
    if not frame.header and len(frame.rows) > 1 and _is_header(frame):
        frame = frame.with_first_row_as_header()
    if (
        frame.header
        and len(frame.header) > 1
        and all(re.fullmatch(r"X\.?\d.*", cell.text) for cell in frame.header[1:])
    ):
        frame = replace(frame, header=list(map(_as_before_r, frame.header)))
    frame = _labels_first(frame)
    if is_total(frame.rows[-1][0]) and len(frame.rows) > 1:
        frame = replace(frame, rows=frame.rows[:-1])
    if frame.header and is_total(frame.header[-1]) and frame.width > 1:
        frame = replace(frame, header=frame.header[:-1], rows=[row[:-1] for row in frame.rows])
    count, first = len(frame.rows), frame.column(0)
    worded = sum(not is_number(cell.text) for cell in first) > count / 2
    skip = int(worded or (frame.width == count + 1 and (rises(first) or (bool(frame.header) and not frame.name(0)))))
    values = frame.numbers([cell for row in frame.rows for cell in row[skip:]])
    if frame.width - skip != count:
        raise frame.error(
            f"a contact matrix must be square, but this has {count} rows and {frame.width - skip} columns of numbers. "
            "A long table needs two columns of groups and one of values"
        )

    if column is not None:
        raise frame.error("column= is for a long table, but this one is a square matrix")
    corner = re.split(r"[\\/]", frame.name(0) if skip else "")
    if _leaning(corner[0]) < 0 and (len(corner) > 1 or "age" in key(corner[0])) and not transpose:
        warn(f"{frame.path}: by {frame.name(0)!r}, the rows are the people contacted. If so, say transpose=True")

    values, rows, columns = values.reshape(count, count), first if skip else [], frame.header[skip:]
    if rows and columns and all(is_number(cell.text) for cell in rows + columns):  # they may be numbered in any order
        i, j = (np.argsort(frame.numbers(cells), kind="stable") for cells in (rows, columns))
        values, rows, columns = values[np.ix_(i, j)], [rows[k] for k in i], [columns[k] for k in j]
    rows, columns = ([] if counts_up(cells) and "age" not in key(frame.name(0)) else cells for cells in (rows, columns))
    if not (rows and columns):
        return rows or columns, values
    frame.ages(rows)
    place = {_same(cell): k for k, cell in enumerate(columns)}
    for cell in rows:
        if _same(cell) not in place:
            # R rewrites the names in a header, but not their digits or their order.
            if all(
                re.findall(r"[^\W_]+", a.text) == re.findall(r"[^\W_]+", b.text.removeprefix("X"))
                for a, b in zip(rows, columns, strict=True)
            ):
                return rows, values
            frame.ages(columns)  # a damaged label is the better explanation
            raise frame.error(f"the group {cell.text!r} has a row, but no column of that name", cell)
    return rows, values[:, [place[_same(cell)] for cell in rows]]


def _as_before_r(cell: Cell) -> Cell:
    """R's read.csv makes X0.4 of 0-4, and X75. of 75+."""
    return cell._replace(text=re.sub(r"^X(\d+)\.$", r"\1+", re.sub(r"^X(\d+)\.(\d+)$", r"\1-\2", cell.text)))


def _is_header(frame: Frame) -> bool:
    """Whether a first row of numbers names the columns."""
    corner, *rest = frame.rows[0]
    if not is_number(corner.text) and age_range(corner.text) is None:
        return len(frame.rows) == frame.width and rises(rest)
    return len(frame.rows) == frame.width + 1 and rises(frame.rows[0])
