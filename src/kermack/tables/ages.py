"""A table's labels as age classes."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from kermack._checks import Array
from kermack._labels import age_range
from kermack.tables.frame import Frame
from kermack.tables.numbers import parse
from kermack.tables.sheet import Cell

_MONTHS = (
    "jan|ene|gen|f[e\u00e9][bv]|m[a\u00e4]r|mrz|a[pbv]r|ma[yig]"
    "|jun|giu|jui|jul|lug|a[ug][go]|ao|se[pt]|o[ckut]t|nov|d[e\u00e9i][cz]"
)
_DATE = re.compile(
    rf"\d{{1,2}}[-./ ] ?(?:{_MONTHS})\w*\.?(?:[-./ ]\d{{2,4}})?|(?:{_MONTHS})\w*\.?[-./ ]\d{{1,4}}"
    r"|\d{1,4}[-./]\d{1,2}[-./]\d{2,4}(?:[ T][\d:]+)?",
    re.IGNORECASE,
)


def age_classes(frame: Frame, cells: Sequence[Cell]) -> tuple[list[int], Array] | None:
    """The order that sorts these labels by age, and the edges of their classes; None if they are not ages."""
    for cell in cells:
        if _DATE.fullmatch(cell.text) or re.fullmatch(r"4\d{4}", cell.text):
            raise frame.error(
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
        raise frame.error(f"{cell.text[:40]!r} is not an age class such as 0-4, 0 to 4, [0,5) or 75+", cell)
    spans = [span for span in ranges if span]
    order = sorted(range(len(cells)), key=lambda k: spans[k][0])
    for a, b in pairwise(order):
        (lo, hi), following = spans[a], spans[b][0]
        if lo == following:
            raise frame.error(
                f"the age {cells[b].text!r} is also in row {cells[a].row}. If the file holds several tables, "
                "choose one with where={column: value}",
                cells[b],
            )
        # A bare number is a lower bound, and "0-5, 5-10" is read as people mean it.
        if plain[a] is None and following not in (hi, hi - 1):
            raise frame.error(f"the age classes {cells[a].text!r} and {cells[b].text!r} do not meet", cells[b])
    lows, last = [spans[k][0] for k in order], order[-1]
    steps = np.diff([spans[k][0] for k in order if plain[k] is not None])
    if len(steps) > 1 and lows[0] % 1 and lows[0] == steps[0] / 2:
        raise frame.error("these ages look like midpoints: give the classes, or their lower limits", cells[order[0]])
    if len(steps) > 20 and np.sum(steps != 1) <= 2:  # single years, so a longer step is a lost row
        for k in np.flatnonzero(np.diff(lows) != 1)[:1]:
            raise frame.error(f"the age {lows[k] + 1:g} is missing", cells[order[k + 1]])
    touching = len(order) > 1 and plain[order[-2]] is None and spans[order[-2]][1] - 1 == lows[-1]
    top = math.inf if plain[last] is not None else spans[last][1] - touching
    if top <= lows[-1]:
        raise frame.error(f"the age class {cells[last].text!r} is empty", cells[last])
    return order, np.array([*lows, top])
