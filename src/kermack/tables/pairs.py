"""Finding the labels and the values in a table that has one value for each age, group or day."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kermack._labels import age_range
from kermack.tables.columns import counts_up, rises, value_column
from kermack.tables.frame import Frame, is_total, key
from kermack.tables.numbers import is_number
from kermack.tables.sheet import Cell

_OVER_AGES = r"\bage|alter|edad|\u00e2ge|^(group|day|time)\b"
_OVER_NAMES = r"((group|region|area|country|state)( name)?|name)?"


class Headers(NamedTuple):
    """Patterns for what the two columns are called, to choose among several."""

    labels: str
    values: str


class Pairs(NamedTuple):
    frame: Frame
    labels: list[Cell]  # perhaps none
    header: str  # of the labels
    cells: list[Cell]

    def without_totals(self) -> "Pairs":
        totals = {k for k, label in enumerate(self.labels) if is_total(label)}
        labels, cells = ([cell for k, cell in enumerate(x) if k not in totals] for x in (self.labels, self.cells))
        return self._replace(labels=labels, cells=cells)


def find_pairs(frame: Frame, column: str | int | None, where: Mapping[str, object] | None, headers: Headers) -> Pairs:
    if not frame.header and _heads_a_table(frame):
        frame = frame.with_first_row_as_header()
    frame = _upright(frame.where(where))
    wanted = None if column is None else frame.find(column)
    if frame.width == 1:
        cells = frame.column(0)
        require_no_gap(frame)
        if len(cells) > 3 and counts_up(cells) and frame.separator:
            beside = cells[0]._replace(column=cells[0].column + 1)
            raise frame.error("the cell is empty, and the column before it only numbers the rows", beside)
        return Pairs(frame, [], "", cells)

    def merit(k: int) -> tuple[bool, ...]:
        cells = frame.column(k)
        texts = [cell.text for cell in cells]
        ranges = 2 * sum(age_range(text) is not None and not is_number(text) for text in texts) > len(texts)
        varied = len(set(texts)) > 1 or len(texts) == 1
        named = bool(re.search(headers.labels, key(frame.name(k))))
        whole = 2 * sum(not is_number(text) or bool(re.fullmatch(r"\d+", text)) for text in texts) > len(texts)
        # After the row numbers that R and pandas write, days or ages may count up as well.
        own = k > 0 and frame.width > 2 and rises(cells) and texts[0] in ("0", "1")
        plain = whole and (frame.width == 2 or not counts_up(cells))
        return (
            varied,
            ranges,
            named and whole,
            named,
            not is_number(texts[0]),
            own,
            plain and max(map(len, texts)) < 4,
            whole,
        )

    candidates = [k for k in range(frame.width - (wanted is None and not frame.header)) if k != wanted]
    best = max(candidates, key=merit)
    labels = frame.column(best)
    if len(labels) > 2:  # the word may stand in any column, unless it is a value of that column, as in sex = Total
        totals = (b for a, b in zip(*frame.rows[-2:], strict=True) if is_total(b) and not is_total(a))
        labels[-1] = next(totals, labels[-1])
    return Pairs(frame, labels, frame.name(best), frame.column(value_column(frame, column, {best}, headers.values)))


def require_no_gap(frame: Frame) -> None:
    """In a single column, an empty cell looks like an empty row."""
    cells = frame.column(0)
    gaps = np.diff([cell.row for cell in cells])
    for k in np.flatnonzero(gaps > gaps.min(initial=1 << 30))[:1]:
        blank = cells[k]._replace(row=cells[k].row + 1)
        raise frame.error("the cell is empty. Write 0 if zero is meant, or else remove the row", blank)


def _upright(frame: Frame) -> Frame:
    """With a row for each label."""
    aged = [age_range(cell.text) is not None for cell in frame.header]
    if 2 * sum(aged) > frame.width or sum(aged) > 2:
        # Columns before the ages name or date the rows. One of words is kept, to choose a row by.
        before = [k for k in range(aged.index(True)) if not is_total(frame.header[k])]
        dropped = set(before) - set([k for k in before if not is_number(frame.rows[0][k].text)][-1:])
        header, *rows = (
            [cell for k, cell in enumerate(row) if k not in dropped] for row in (frame.header, *frame.rows)
        )
        return replace(frame, header=header, rows=rows).transposed()
    short = len(frame.rows) <= 2 < frame.width and not (frame.header and len(frame.rows) == 2)
    pair = len(frame.rows) == 1 and frame.width == 2 and all(is_number(cell.text) for cell in frame.rows[0])
    return frame.transposed() if short or pair else frame


def _heads_a_table(frame: Frame) -> bool:
    """Whether the first row is a header with numbers in it, as "age, 2019, 2020" and "name, 0, 1, 2" are."""
    if len(frame.rows) < 3:
        return False
    top = frame.rows[0]
    words = [k for k, cell in enumerate(top) if not (is_number(cell.text) or age_range(cell.text) or is_total(cell))]
    if words and len(top) - words[-1] > 3 and rises(ages := [c for c in top[words[-1] + 1 :] if not is_total(c)]):
        return ages[0].text == "0"
    years = all(re.fullmatch(r"(19|20)\d\d", cell.text) for cell in top if is_number(cell.text))
    for k in words:
        heading = key(top[k].text)
        if re.search(_OVER_AGES, heading) and all(age_range(row[k].text) for row in frame.rows[1:3]):
            return True
        if years and re.fullmatch(_OVER_NAMES, heading) and (heading or frame.rows[1][k].text):
            return True
    return False
