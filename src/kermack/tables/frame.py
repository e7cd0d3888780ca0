"""The table within a sheet: its header and body, without titles and notes, and its cells as numbers and ages."""

import math
import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from kermack._checks import HUGE, Array
from kermack._errors import ModelError, unknown, warn
from kermack._labels import age_range
from kermack.tables.numbers import is_number, parse
from kermack.tables.sheet import Cell, Source, read_sheet

_MONTHS = (
    "jan|ene|gen|f[e\u00e9][bv]|m[a\u00e4]r|mrz|a[pbv]r|ma[yig]"
    "|jun|giu|jui|jul|lug|a[ug][go]|ao|se[pt]|o[ckut]t|nov|d[e\u00e9i][cz]"
)
_DATE = re.compile(
    rf"\d{{1,2}}[-./ ] ?(?:{_MONTHS})\w*\.?(?:[-./ ]\d{{2,4}})?|(?:{_MONTHS})\w*\.?[-./ ]\d{{1,4}}"
    r"|\d{1,4}[-./]\d{1,2}[-./]\d{2,4}(?:[ T][\d:]+)?",
    re.IGNORECASE,
)
_MISSING = re.compile(r"|n/?a|nan|null|none|-?inf|[-.?*\u2013\u2014\u2026]+|#.*", re.IGNORECASE)
_UNIT = re.compile(r"|[-%]|[\[(]\D*[\])]|(in )?(years?|days?|persons?|people|thousands?|per \w+|1/\w+)", re.IGNORECASE)
_TOTAL = re.compile(
    r"(grand )?totale?s?\b.*|sum|all( (?!other)\w+)?|overall|(ins)?gesamt",
    re.IGNORECASE,
)


def key(name: object) -> str:
    """A name without its case, and without punctuation other than the signs that tell HIV+ from HIV-."""
    return re.sub(r"(?:[^\w+%<>-]|_|-(?=\s*\w))+", " ", str(name).casefold()).strip()


def is_total(cell: Cell) -> bool:
    return bool(_TOTAL.fullmatch(cell.text.strip(": ")))


class PassedOver(NamedTuple):
    """A row that is neither header nor body."""

    row: int
    text: str
    why: str


@dataclass(frozen=True)
class Frame:
    path: str
    header: list[Cell]  # empty if there is none
    rows: list[list[Cell]]  # all as wide as each other and the header
    separator: str
    decimal: str | None
    guessed_encoding: bool
    above: list[list[Cell]] = field(default_factory=list)  # header rows over `header`, with spanning cells filled in
    captions: tuple[str, ...] = ()  # titles, a row of units and footnotes
    passed_over: tuple[PassedOver, ...] = ()

    def error(self, message: str, cell: Cell | None = None) -> ModelError:
        return ModelError(f"{self.path}{f', row {cell.row}, column {cell.column}' if cell else ''}: {message}")

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def column(self, k: int) -> list[Cell]:
        return [row[k] for row in self.rows]

    def name(self, k: int) -> str:
        return self.header[k].text if self.header else ""

    def find(self, name: object) -> int:
        """The column with this header, or with this number counting from 1."""
        names, exact = [key(cell.text) for cell in self.header], [cell.text for cell in self.header]
        if exact.count(str(name)) == 1:
            return exact.index(str(name))
        if names.count(key(name)) > 1:
            raise self.error(f"two columns are called {name!r}: give the column's number")
        if key(name) in names:
            return names.index(key(name))
        if isinstance(name, int) and 1 <= name <= self.width:
            return name - 1
        raise self.error(str(unknown("column", name, [cell.text for cell in self.header][:40])))

    def where(self, conditions: Mapping[str, object] | None) -> Self:
        if not isinstance(conditions, Mapping | None):
            raise self.error(f"where= must be a dict from column to value, not {conditions!r}")
        rows = self.rows
        for name, value in (conditions or {}).items():
            k, present = self.find(name), rows
            rows = [row for row in present if row[k].text == str(value)]
            if not (rows := rows or [row for row in present if _equal(row[k].text, str(value))]):
                raise self.error(str(unknown(name, value, list(dict.fromkeys(row[k].text for row in present))[:20])))
        return replace(self, rows=rows)

    def transposed(self) -> Self:
        rows = [list(column) for column in zip(*([self.header] if self.header else []), *self.rows, strict=True)]
        headed = len(rows) > 1 and not any(is_number(cell.text) for cell in rows[0]) and not _is_data(rows[0])
        return replace(self, header=rows[0] if headed else [], rows=rows[headed:])

    def with_first_row_as_header(self) -> Self:
        return replace(self, header=self.rows[0], rows=self.rows[1:])

    def numbers(
        self, cells: Sequence[Cell], *, counts: bool = False, signed: bool = False, if_missing: str = ""
    ) -> Array:
        """The cells' values, under the one decimal mark that they all agree on."""
        for cell in cells:
            if not is_number(cell.text):
                found = f"{cell.text[:40]!r} is not a number" if cell.text else "the cell is empty"
                raise self.error(f"{found}. {if_missing}" if if_missing else found, cell)
        readings = {mark: [parse(cell.text, mark) for cell in cells] for mark in self.decimal or ".,"}
        fitting = {mark: values for mark, values in readings.items() if None not in values}
        if not fitting:
            mark, values = min(readings.items(), key=lambda reading: reading[1].count(None))
            cell = cells[values.index(None)]
            raise self.error(f"{cell.text!r} does not use the decimal mark {mark!r}, as the other numbers do", cell)
        if len(fitting) > 1 and fitting["."] != fitting[","]:
            cell = next(c for c, a, b in zip(cells, fitting["."], fitting[","], strict=True) if a != b)
            marks = {mark for c in cells for mark in ".," if mark in c.text}
            if counts and self.separator == ",":
                marks = {"."}
            if len(marks) > 1 or (counts and self.separator != ","):
                raise self.error(f"{cell.text!r} may have a decimal mark or thousands: say decimal='.' or ','", cell)
            # Contacts, rates and masses are never all in the thousands.
            fitting = {mark: fitting[mark] for mark in marks}
        result = np.array(next(iter(fitting.values())), dtype=float)
        for k in np.flatnonzero((np.abs(result) > HUGE) | ((result < 0) & (not signed)))[:1]:
            raise self.error(f"{cells[k].text} is {'negative' if result[k] < 0 else 'too large'}", cells[k])
        return result

    def ages(self, cells: Sequence[Cell]) -> tuple[list[int], Array] | None:
        """The order that sorts these labels by age, and the edges of their classes; None if they are not ages."""
        for cell in cells:
            if _DATE.fullmatch(cell.text) or re.fullmatch(r"4\d{4}", cell.text):
                raise self.error(
                    f"{cell.text!r} looks like an age class that a spreadsheet turned into a date. "
                    "Format the labels as text and type them again, such as 5-9 or 5 to 9",
                    cell,
                )
        plain = [parse(cell.text.replace(",", "."), ".") for cell in cells]
        ranges = [age_range(cell.text if x is None else f"{x:g}") for cell, x in zip(cells, plain, strict=True)]
        if 2 * ranges.count(None) >= len(ranges):
            return None
        if None in ranges:
            cell = cells[ranges.index(None)]
            raise self.error(f"{cell.text[:40]!r} is not an age class such as 0-4, 0 to 4, [0,5) or 75+", cell)
        spans = [span for span in ranges if span]
        order = sorted(range(len(cells)), key=lambda k: spans[k][0])
        for a, b in pairwise(order):
            (lo, hi), following = spans[a], spans[b][0]
            if lo == following:
                raise self.error(
                    f"the age {cells[b].text!r} is also in row {cells[a].row}. If the file holds several tables, "
                    "choose one with where={column: value}",
                    cells[b],
                )
            # A bare number is a lower bound, and "0-5, 5-10" is read as people mean it.
            if plain[a] is None and following not in (hi, hi - 1):
                raise self.error(f"the age classes {cells[a].text!r} and {cells[b].text!r} do not meet", cells[b])
        lows, last = [spans[k][0] for k in order], order[-1]
        steps = np.diff([spans[k][0] for k in order if plain[k] is not None])
        if len(steps) > 1 and lows[0] % 1 and lows[0] == steps[0] / 2:
            raise self.error("these ages look like midpoints: give the classes, or their lower limits", cells[order[0]])
        if len(steps) > 20 and np.sum(steps != 1) <= 2:  # single years, so a longer step is a lost row
            for k in np.flatnonzero(np.diff(lows) != 1)[:1]:
                raise self.error(f"the age {lows[k] + 1:g} is missing", cells[order[k + 1]])
        touching = len(order) > 1 and plain[order[-2]] is None and spans[order[-2]][1] - 1 == lows[-1]
        top = math.inf if plain[last] is not None else spans[last][1] - touching
        if top <= lows[-1]:
            raise self.error(f"the age class {cells[last].text!r} is empty", cells[last])
        return order, np.array([*lows, top])


def read_frame(source: Source, sheet: str | None, encoding: str | None, decimal: str | None) -> Frame:
    for name, value in {"sheet": sheet, "encoding": encoding, "decimal": decimal}.items():
        if not isinstance(value, str | None):
            raise ModelError(f"{name} must be text, not {value!r}")
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}")
    path, rows, separator, guessed = read_sheet(source, sheet, encoding)
    frame = Frame(path, [], rows, separator, decimal, guessed)
    if len(rows) > 1 and rows[1][0].text and _is_pandas_header(rows[0]):
        rows[0] = [cell._replace(text=f"unnamed {cell.column}" if cell.column > 1 else "") for cell in rows[0]]
    counts = [sum(is_number(cell.text) for cell in row) for row in rows]
    if not any(counts):
        raise frame.error("no numbers were found. Check the separator: comma, semicolon, tab or spaces")
    typical = statistics.median_high(count for count in counts if count)
    full = statistics.median_high(_filled(row) for row, count in zip(rows, counts, strict=True) if count)
    body = [k for k, row in enumerate(rows) if 2 * counts[k] >= typical and 2 * _filled(row) > full]
    first, last = body[0], body[-1]
    # A first or last row that lacks its numbers is still a row of the table, and must not pass for a title or a note.
    while first and (_is_data(rows[first - 1], full) or _alike(rows[first - 1], rows[first])):
        first -= 1
    while last + 1 < len(rows) and (_is_data(rows[last + 1], full) or _filled(rows[last + 1]) >= max(full - 1, 3)):
        last += 1
    while first and _lacks_value(rows[first - 1], rows[first], bounded=first > 1 and _filled(rows[first - 2]) >= full):
        first -= 1
    while last + 1 < len(rows) and _lacks_value(rows[last + 1], rows[last], bounded=True):
        last += 1
    above = rows[:first]
    if len(above) > 1 and all(_UNIT.fullmatch(cell.text) for cell in above[-1]) and _filled(above[-2]) >= full - 1:
        above.pop()
    header = above[-1] if above and _filled(above[-1]) >= max(full - 1, 1) else []
    if header and full == 2 and _filled(header) == 1 and header[0].text and len(header[0].text.split()) > 1:
        header = []  # a title
    texts = [cell.text for cell in header]
    rows = [row for row in rows[first : last + 1] if [cell.text for cell in row] != texts]

    if len(rows) == 1 and len(rows[0]) > 2 and not rows[0][-1].text and separator != "xlsx":
        warn(f"{path}, row {rows[0][0].row}: the row ends with a separator. Check that no value is missing there")
    used = [cell.column for row in rows for cell in row if cell.text]
    left, right = min(used) - 1, max(used)
    for k, row in enumerate([header, *rows] if header else rows):
        # R and plain text leave out the corner of the header.
        if k == 0 and len(row) == right - 1 and len(rows) > 1 and (header or not is_number(rows[1][0].text)):
            if header and separator == "," and all(re.fullmatch(r"\d{3}", cells[-1].text) for cells in rows):
                raise frame.error("more cells than the header has: thousands need quotation marks", rows[0][-1])
            row.insert(0, Cell("", row[0].row, 0))
    if header:
        right = max(right, *(cell.column for cell in header if cell.text and len(header) == len(rows[0])), 0)
    if (right - left) * len(rows) > 4_000_000:
        raise frame.error("the table has more than 4,000,000 cells")

    def fitted(row: list[Cell]) -> list[Cell]:
        return [row[k] if k < len(row) else Cell("", row[0].row, k + 1) for k in range(left, right)]

    widths = [max(k for k, cell in enumerate(row, start=1) if cell.text) for row in rows]
    usual = statistics.mode(widths)
    if len(rows) > 2 and right > max(usual, len(header)) and widths.count(right) < len(rows) / 4:
        raise frame.error("this row has more cells than the others", rows[widths.index(max(widths))][usual])
    return replace(frame, header=fitted(header) if header else [], rows=[fitted(row) for row in rows])


def _equal(a: str, b: str) -> bool:
    x, y = parse(a, "."), parse(b, ".")
    return key(a) == key(b) if x is None or y is None else x == y


def _is_pandas_header(row: list[Cell]) -> bool:
    """A series without a name is written under the header 0."""
    return len(row) > 1 and row[-1].text == "0" and all(re.fullmatch(r"|level_\d", cell.text) for cell in row[:-1])


def _lacks_value(row: list[Cell], neighbour: list[Cell], *, bounded: bool) -> bool:
    """Whether this is a named row with a gap. Only where it is `bounded` is an empty cell no title's padding."""
    k = next(k for k, cell in enumerate(neighbour) if cell.text)
    if abs(row[0].row - neighbour[0].row) > 1 or min(len(row), len(neighbour) - 1) <= k:
        return False
    name, model, rest = row[k].text, neighbour[k].text, [cell.text for cell in row[k + 1 :]]
    if age_range(model) or not re.fullmatch(r"(?i)(?!source|note)\w[^:]*", name) or _UNIT.fullmatch(name):
        return False
    return len(name.split()) <= len(model.split()) + 2 and all(map(_MISSING.fullmatch, rest)) and (bounded or any(rest))


def _filled(row: list[Cell]) -> int:
    return sum(bool(cell.text) for cell in row)


def _alike(row: list[Cell], other: list[Cell]) -> bool:
    """Whether two rows repeat each other's codes and names, as those of a long table do."""
    return sum(a.text == b.text != "" for a, b in zip(row, other, strict=False)) >= max(len(other) / 2, 2)


def _is_data(row: list[Cell], full: int = 2) -> bool:
    head, *rest = [cell.text for cell in row if cell.text] or [""]
    if full == 1:
        return bool(_MISSING.fullmatch(head) or re.fullmatch(r"[-+<>~.,]?\d\S*", head))
    labelled = is_number(head) or age_range(head) is not None or bool(_DATE.fullmatch(head))
    return labelled and not any(_DATE.fullmatch(text) or (age_range(text) and not is_number(text)) for text in rest)
