"""A contact matrix written as a square, with or without labels and totals."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kermack import _vocabulary as words
from kermack._age_labels import age_range, age_spans
from kermack._checks import Array
from kermack.tables.ages import age_classes
from kermack.tables.columns import counts_up, rises
from kermack.tables.frame import Frame
from kermack.tables.grid import Grid, Total, check_totals, group_of, names_ages, names_total, one_matrix
from kermack.tables.numbers import is_number
from kermack.tables.orientation import participants_in_columns
from kermack.tables.sheet import Cell

_MOST_KEYS = 12  # columns that may stand before the labels, such as country and setting; arbitrary


def read_square(frame: Frame, transpose: bool) -> Grid:
    whole = _with_header(frame)
    frame = _labels_first(_without_keys(whole))
    left_out = _columns_left_out(whole, frame)
    frame, below, beside = _without_totals(frame)
    skip = int(_has_labels(frame))
    count, cells = len(frame.rows), [cell for row in frame.rows for cell in row[skip:]]
    totals = [(k, cell, True) for row in below for k, cell in enumerate(row[skip:]) if is_number(cell.text)]
    totals += [(k, cell, False) for column in beside for k, cell in enumerate(column) if is_number(cell.text)]
    numbers = frame.numbers(cells + [cell for _, cell, _ in totals])
    if frame.width - skip != count:
        raise frame.error(
            f"a contact matrix must be square, but this has {count} rows and {frame.width - skip} columns of numbers. "
            "A long table needs two columns of groups and one of values"
        )

    values = numbers[: len(cells)].reshape(count, count)
    turned, orientation = participants_in_columns(whole, {cell.column for cell in frame.rows[0][skip:]}, transpose)
    stated = [
        Total(cell, value, values[:, k] if is_below else values[k], is_below != turned)
        for (k, cell, is_below), value in zip(totals, numbers[len(cells) :], strict=True)
    ]
    notes = left_out + check_totals(frame, stated, (cell.text for cell in cells))
    corner = frame.name(0) if skip else ""
    labels, values = _lined_up(frame, frame.column(0) if skip else [], frame.header[skip:], values)
    headers = dict.fromkeys(cell.text for row in (*whole.above, whole.header) for cell in row)
    taken = f"a square of {count} rows and columns"
    return Grid(labels, values.T if turned else values, taken, orientation, tuple(headers), corner, notes)


def _with_header(frame: Frame) -> Frame:
    if not frame.header and len(frame.rows) > 1 and _is_header(frame):
        frame = frame.with_first_row_as_header()
    if len(frame.header) > 1 and all(re.fullmatch(r"X\.?\d.*", cell.text) for cell in frame.header[1:]):
        return replace(frame, header=list(map(_as_before_r, frame.header)))
    return frame


def _as_before_r(cell: Cell) -> Cell:
    """R's read.csv makes X0.4 of 0-4, and X75. of 75+."""
    return cell._replace(text=re.sub(r"^X(\d+)\.$", r"\1+", re.sub(r"^X(\d+)\.(\d+)$", r"\1-\2", cell.text)))


def _is_header(frame: Frame) -> bool:
    """Whether a first row of numbers names the columns."""
    corner, *rest = frame.rows[0]
    rest = [cell for cell in rest if not names_total(cell)]
    count = sum(not names_total(row[0]) for row in frame.rows)
    if not is_number(corner.text) and age_range(corner.text) is None:
        return count == len(rest) + 1 and rises(rest)
    return len(frame.rows) == frame.width + 1 and rises(frame.rows[0])


def _keeping(frame: Frame, columns: Sequence[int]) -> Frame:
    header, *rows = ([row[k] for k in columns] if row else [] for row in (frame.header, *frame.rows))
    return replace(frame, header=header, rows=rows, above=[[row[k] for k in columns] for row in frame.above])


def _without_keys(frame: Frame) -> Frame:
    """Without the columns, such as country and year, that say which matrix this is. There must be only one."""
    heads = [group_of(cell.text) for cell in frame.header]
    for k in range(min(len(heads), _MOST_KEYS)):
        cells = [cell for cell in frame.column(k) if not names_total(cell)]
        groups = {group_of(cell.text) for cell in cells}
        if len(groups) < 2 or heads[k] in groups or not groups <= set(heads[k + 1 :]) - {""}:
            continue
        keys = [j for j, head in enumerate(heads) if j < k or (j > k and head not in groups and _is_key(frame, j))]
        seen: dict[object, Cell] = {}
        for cell in cells:
            if (earlier := seen.setdefault(group_of(cell.text), cell)) is not cell:
                advice = one_matrix(frame, [k], keys)
                raise frame.error(f"the group {cell.text!r} is also in row {earlier.row}: {advice}", cell)
        return _keeping(frame, [j for j in range(frame.width) if j not in keys])
    return frame


def _is_key(frame: Frame, k: int) -> bool:
    if age_range(frame.name(k)) or names_total(frame.header[k]):
        return False
    dated = words.is_one_of(frame.name(k), words.YEAR_HEADERS | words.CODE_HEADERS)
    return dated or not any(is_number(cell.text) for cell in frame.column(k))


def _labels_first(frame: Frame) -> Frame:
    """With the column of labels in front, and without any other column of words."""
    worded = [k for k in range(frame.width) if not any(is_number(cell.text) for cell in frame.column(k))]
    if not worded or len(frame.rows) < 2:
        return frame
    names = {group_of(cell.text) for cell in frame.header} - {""}
    groups = {k: {group_of(cell.text) for cell in frame.column(k)} - {""} for k in worded}
    best = max(worded, key=lambda k: (len(names & groups[k]), len(groups[k])))
    if not groups[best]:
        return frame
    notes = {k for k in worded if frame.header and group_of(frame.name(k)) not in groups[best]}
    if best == 1 and frame.header and not frame.name(0) and counts_up(frame.column(0)):
        notes.add(0)  # row numbers
    return _keeping(frame, [best, *(k for k in range(frame.width) if k != best and k not in notes)])


def _columns_left_out(whole: Frame, kept: Frame) -> tuple[str, ...]:
    used = {cell.column for cell in kept.rows[0]}
    names = [
        repr(whole.name(k)) if whole.name(k) else str(cell.column)
        for k, cell in enumerate(whole.rows[0])
        if cell.column not in used
    ]
    return (f"columns that are no part of the matrix: {', '.join(names)}",) if names else ()


def _without_totals(frame: Frame) -> tuple[Frame, list[list[Cell]], list[list[Cell]]]:
    """The frame without its totals, and the rows and the columns that hold them."""
    body = [row for row in frame.rows if not names_total(row[0])]
    kept = [k for k in range(frame.width) if not (k and frame.header and names_total(frame.header[k]))]
    if not body:
        return frame, [], []
    below = [[row[k] for k in kept] for row in frame.rows if names_total(row[0])]
    beside = [[row[k] for row in body] for k in sorted(set(range(frame.width)) - set(kept))]
    return _keeping(replace(frame, rows=body), kept), below, beside


def _has_labels(frame: Frame) -> bool:
    count, first = len(frame.rows), frame.column(0)
    if sum(not is_number(cell.text) for cell in first) > count / 2:
        return True
    return frame.width == count + 1 and (rises(first) or (bool(frame.header) and not frame.name(0)))


def _lined_up(frame: Frame, rows: list[Cell], columns: list[Cell], values: Array) -> tuple[list[Cell], Array]:
    """The labels, and the values with their columns in the order of their rows."""
    if rows and columns and all(is_number(cell.text) for cell in rows + columns):  # they may be numbered in any order
        i, j = (np.argsort(frame.numbers(cells), kind="stable") for cells in (rows, columns))
        values, rows, columns = values[np.ix_(i, j)], [rows[k] for k in i], [columns[k] for k in j]
    if not names_ages(frame.name(0)):
        rows, columns = ([] if counts_up(cells) else cells for cells in (rows, columns))
    if not (rows and columns):
        return rows or columns, values
    wanted, found = _groups(rows), _groups(columns)
    place = {group: k for k, group in enumerate(found)}
    missing = [cell for cell, group in zip(rows, wanted, strict=True) if group not in place]
    if not missing:
        return rows, values[:, [place[group] for group in wanted]]
    # R rewrites the names in a header, but not their digits or their order.
    if all(_letters(a.text) == _letters(b.text.removeprefix("X")) for a, b in zip(rows, columns, strict=True)):
        return rows, values
    for labels in (rows, columns):
        age_classes(frame, labels)  # a damaged label is the better explanation
    raise frame.error(f"the group {missing[0].text!r} has a row, but no column of that name", missing[0])


def _groups(labels: Sequence[Cell]) -> list[object]:
    texts = [cell.text for cell in labels]
    return [span or group_of(text) for text, span in zip(texts, age_spans(texts), strict=True)]


def _letters(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)
