"""A contact matrix as its file lays it out, and the checking of its totals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack._age_labels import age_range
from kermack._checks import Array
from kermack._errors import warn
from kermack._vocabulary import AGE_HEADERS, TOTALS, is_one_of, mentions
from kermack.tables.frame import Frame, is_total, key
from kermack.tables.numbers import is_number
from kermack.tables.sheet import Cell

_TOTAL_TOLERANCE = 0.005  # relative, beyond what rounding explains; arbitrary


class Total(NamedTuple):
    cell: Cell
    value: float
    parts: Array
    of_participants: bool  # it runs over participants, so that it may be their mean


@dataclass(frozen=True)
class Grid:
    labels: list[Cell]  # perhaps none
    values: Array  # in their order, with the participants in the rows
    taken: str
    orientation: str
    headers: tuple[str, ...]  # the texts that may state a unit
    label_header: str
    notes: tuple[str, ...] = ()


def group_of(text: str) -> object:
    """What a label stands for, however it is spelt."""
    return age_range(text) or key(text)


def names_ages(header: str) -> bool:
    return "age" in key(header) or bool(mentions(header, AGE_HEADERS))


def names_total(cell: Cell) -> bool:
    return is_total(cell) or is_one_of(cell.text, TOTALS)


def check_totals(frame: Frame, totals: Sequence[Total], texts: Iterable[str]) -> tuple[str, ...]:
    """Warn of a total that does not fit the matrix, written as `texts`, and return a note on the outcome."""
    if not totals:
        return ()
    # A spreadsheet drops the zeros at the end of a number, so the longest shows how all were rounded.
    rounding = min(filter(None, map(_rounding, texts)), default=0.0)
    for cell, value, parts, of_participants in totals:
        slack = _TOTAL_TOLERANCE * value + _rounding(cell.text)
        is_sum = abs(parts.sum() - value) <= slack + len(parts) * rounding
        could_be_mean = of_participants and parts.min() - slack <= value <= parts.max() + slack
        if not (is_sum or could_be_mean):
            problem = f"the total is {value:g}, but its contacts add up to {np.sum(parts):g}"
            warn(str(frame.error(f"{problem}. Check that no group is missing and no number is wrong", cell)))
            return (f"the total in row {cell.row}, column {cell.column} does not agree",)
    return (f"{len(totals)} totals agree with the matrix, as sums or as means over participants",)


def _rounding(text: str) -> float:
    """Half a unit of the last decimal place. A whole number is taken to be exact."""
    _, mark, decimals = text.replace(",", ".").rpartition(".")
    return 0.5 * 10.0 ** -len(decimals) if mark and decimals.isdigit() else 0.0


def one_matrix(frame: Frame, labels: Sequence[int], candidates: Sequence[int]) -> str:
    """Advice for a file of several matrices: a `where=` on those `candidates` that tell them apart."""
    rows, conditions = frame.rows, []
    groups = len({tuple(row[k].text for k in labels) for row in rows})
    for k in sorted(candidates, key=lambda k: is_number(rows[0][k].text)):
        kept = [row for row in rows if row[k].text == rows[0][k].text]
        whole = 2 * len({tuple(row[j].text for j in labels) for row in kept}) > groups
        if whole and len(kept) < len(rows):
            name = f'"{frame.name(k)}"' if frame.name(k) else str(k + 1)
            conditions.append(f'{name}: "{rows[0][k].text}"')
            rows = kept
    if not conditions:
        return "remove one, or put each matrix in a file or sheet of its own"
    return f"choose one matrix, as with where={{{', '.join(conditions)}}}"
