"""A contact matrix with a row for each pair of groups."""

import math
import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from kermack import _vocabulary as words
from kermack._checks import Array
from kermack._errors import warn
from kermack._sides import side_named
from kermack.tables.ages import age_classes
from kermack.tables.columns import holds_years, value_column
from kermack.tables.frame import Frame
from kermack.tables.grid import Grid, Total, check_totals, group_of, names_total, one_matrix
from kermack.tables.numbers import is_number, parse
from kermack.tables.sheet import Cell

_MOST_COLUMNS = 40  # a wider table is no long one; arbitrary
_SPELLINGS = 4  # the ways in which a column may write each of its groups; arbitrary
_PLAIN = {mark: re.compile(rf"\d{{1,15}}([{mark}]\d{{1,40}})?([eE]-\d{{1,3}})?", re.ASCII) for mark in ".,"}
_VALUES = "|".join(
    [
        r"(mean )?(number of )?contacts|mean|(contact )?rate",
        *map(re.escape, sorted(words.VALUE_HEADERS | words.CONTACTS)),
    ]
)


def read_long(frame: Frame, column: str | int | Sequence[str | int] | None, transpose: bool) -> Grid | None:
    """The matrix, or None if the table is not of this kind."""
    pair = _columns_of_groups(frame)
    if pair is None:
        return None
    participant, contact, how = _sides(frame, *pair, transpose)
    asked: Sequence[str | int | None] = (
        [column] if isinstance(column, str) or not isinstance(column, Sequence) else column
    )
    free = [k for k in range(frame.width) if k not in pair]
    numeric = [k for k in free if any(map(is_number, dict.fromkeys(frame.texts(k))))]
    numeric = [k for k in numeric if not holds_years(frame, k)] or numeric
    only = column is None and len(numeric) == 1
    taken = numeric if only else [value_column(frame, name, set(pair), _VALUES) for name in asked]
    if not taken or len(set(taken)) < len(taken) or set(taken) & set(pair):
        raise frame.error(f"column= must name columns of values, each once, not {column!r}")

    labels = _labels(_spellings(frame, participant))
    age_classes(frame, labels)  # a damaged label is a better explanation than the gap that it leaves
    i, j = (_places(frame, k, labels) for k in (participant, contact))
    others = [k for k in free if k not in taken]
    source = _row_of_each_pair(frame, i, j, labels, (participant, contact), others)
    count = len(labels)
    values, notes = np.zeros((count, count)), tuple[str, ...]()
    for k in taken:
        numbers = _numbers(frame, k)
        part = numbers[source[:count, :count]]
        totals = [
            Total(frame.rows[r][k], numbers[r], part[:, j[r]] if i[r] == count else part[i[r]], i[r] == count)
            for r in np.flatnonzero((i == count) != (j == count)).tolist()
        ]
        values, notes = values + part, notes + check_totals(frame, totals, frame.texts(k))
    return Grid(
        labels,
        values,
        " + ".join(_called(frame, k) for k in taken),
        f"the participant is in {_called(frame, participant)}, {how}",
        tuple(row[k].text for row in (*frame.above, frame.header) if row for k in taken),
        frame.name(participant),
        notes,
    )


def _spellings(frame: Frame, k: int) -> list[Cell]:
    """The first cell with each of a column's texts."""
    texts = frame.texts(k)
    first = dict(zip(reversed(texts), reversed(range(len(texts))), strict=True))
    return [frame.rows[r][k] for r in sorted(first.values())]


def _numbers(frame: Frame, k: int) -> Array:
    """As `Frame.numbers`, which is spared a column that leaves nothing to decide or to warn of."""
    texts = frame.texts(k)
    for mark in frame.decimal or ".,":
        if not frame.remarks and all(map(_PLAIN[mark].fullmatch, texts)):
            return np.array([float(text.replace(",", ".")) for text in texts])
    return frame.numbers(frame.column(k))


def _called(frame: Frame, k: int) -> str:
    return f"column {frame.name(k)!r}" if frame.name(k) else f"column {k + 1}"


def _columns_of_groups(frame: Frame) -> tuple[int, int] | None:
    """The first two columns that hold much the same few labels."""
    count = len(frame.rows)
    if not 3 <= frame.width <= _MOST_COLUMNS or (not frame.header and count <= max(frame.width + 1, 4)):
        return None
    groups = {}
    for k in range(frame.width):
        texts = set(frame.texts(k))
        if len(texts) <= _SPELLINGS * math.sqrt(2 * count):
            groups[k] = set(map(group_of, texts))
    for a, b in combinations(groups, 2):
        shared, either = groups[a] & groups[b], groups[a] | groups[b]
        if len(shared) > max(1, len(either) / 2) and len(groups[a]) ** 2 < 2 * count:
            square = count in (frame.width, frame.width - 1) and is_number(frame.rows[0][a].text)
            return None if square or _are_values(frame, a, b) else (a, b)
    return None


def _are_values(frame: Frame, a: int, b: int) -> bool:
    """Whether two columns are headed by groups that label the rows, as in square matrices one above another."""
    heads = {group_of(frame.name(k)) for k in (a, b)}
    return len(heads) == 2 and any(heads <= set(map(group_of, set(frame.texts(k)))) for k in range(a))


def _sides(frame: Frame, first: int, second: int, transpose: bool) -> tuple[int, int, str]:
    """The columns of the participant and of the contact, and how that is known."""
    if transpose:
        a, b = (_leaning(frame.name(k), words.SWAPPED_PARTICIPANT, words.SWAPPED_CONTACT) for k in (first, second))
        return (*((first, second) if a < b else (second, first)), "by transpose=True")
    for_first, for_second = (_evidence(frame.name(k)) for k in (first, second))
    if for_first == for_second:
        warn(
            f"{frame.path}: column {first + 1} is taken as the person who has the contacts; if not, say transpose=True"
        )
        return first, second, "which is assumed"
    return (*((first, second) if for_first > for_second else (second, first)), "as the headers say")


def _evidence(header: str) -> tuple[int, int]:
    """Greater for a header that more surely names the participant. Plain words count before hints such as "from"."""
    plain = _leaning(header, words.PARTICIPANT, words.CONTACT) or -(side_named(header) == "contact")
    return plain, _leaning(header, words.PARTICIPANT_AXES, words.CONTACT_AXES)


def _leaning(header: str, participant: frozenset[str], contact: frozenset[str]) -> int:
    if words.mentions(header, participant):
        return 1
    return -1 if words.mentions(header, contact) else 0


def _labels(cells: Sequence[Cell]) -> list[Cell]:
    """The first cell of each group: numbers in their order, and names as they come."""
    first: dict[object, Cell] = {}
    for cell in sorted(cells, key=lambda cell: (parse(cell.text, ".") or 0, cell.row)):
        if not names_total(cell):
            first.setdefault(group_of(cell.text), cell)
    return list(first.values())


def _places(frame: Frame, k: int, labels: Sequence[Cell]) -> NDArray[np.intp]:
    """The number of each row's group in column k. A total has the number after the last."""
    number = {group_of(cell.text): n for n, cell in enumerate(labels)}
    place = {}
    for cell in _spellings(frame, k):
        if not names_total(cell) and group_of(cell.text) not in number:
            raise frame.error(f"the group {cell.text!r} is among the contacts, but not among the participants", cell)
        place[cell.text] = number.get(group_of(cell.text), len(labels))
    return np.array([place[text] for text in frame.texts(k)], dtype=np.intp)


def _row_of_each_pair(
    frame: Frame,
    i: NDArray[np.intp],
    j: NDArray[np.intp],
    labels: Sequence[Cell],
    pair: tuple[int, int],
    others: Sequence[int],
) -> NDArray[np.intp]:
    """[i, j]: the one row that gives the contacts of group i with group j."""
    count, rows = len(labels), np.arange(len(i))
    source = np.full((count + 1, count + 1), len(rows), dtype=np.intp)
    np.minimum.at(source, (i, j), rows)
    for r in np.flatnonzero(source[i, j] != rows)[:1].tolist():
        cell, earlier = frame.rows[r][pair[0]], frame.rows[source[i[r], j[r]]][0].row
        raise frame.error(f"this pair of groups is also in row {earlier}: {one_matrix(frame, pair, others)}", cell)
    for a, b in np.argwhere(source[:count, :count] == len(rows))[:1]:
        raise frame.error(
            f"no row gives the contacts of {labels[a].text!r} with {labels[b].text!r}. Write 0 if zero is meant"
        )
    return source
