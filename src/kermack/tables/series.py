"""From rows with times to even series: gaps, running totals and negative counts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kermack import _vocabulary as words
from kermack._checks import Array
from kermack._errors import warn
from kermack.tables.frame import Frame
from kermack.tables.records import header_of
from kermack.tables.sheet import Cell
from kermack.tables.splitting import MAX_CELLS
from kermack.tables.timeline import Timeline

FILLS = {"missing": math.nan, "zero": 0.0}
# What makes counts look cumulative. All are arbitrary.
_FEWEST_RISES = 4
_CORRECTIONS = 0.1  # falls for each rise
_NEAR_TOP = 0.95  # the least share of the highest value so far that a corrected total keeps
_BACKLOG = 10  # times the next counts: a first total above it holds earlier cases


class Series(NamedTuple):
    values: Array  # by time and series
    rows: Array  # the row of the frame behind each value, or -1 in a gap
    columns: list[int]  # of the frame, for each series
    names: list[str]
    notes: list[str]


def arranged(
    frame: Frame, timeline: Timeline, values: Array, columns: Sequence[int], group: int | None, gaps: str | None
) -> Series:
    """`values`, which has a row for each of the frame's, by time and series. Rows that coincide are added up."""
    labels = [""] * len(values) if group is None else frame.texts(group)
    groups = {label: j for j, label in enumerate(dict.fromkeys(labels))}
    places, members = timeline.places, np.array([groups[label] for label in labels])
    shape = (int(places.max()) + 1, len(groups))
    if math.prod(shape) * len(columns) > MAX_CELLS:
        first, last = timeline.cells[int(places.argmin())], timeline.cells[int(places.argmax())]
        raise frame.error(f"from {first.text!r} to {last.text!r} there would be over {MAX_CELLS:,} counts", last)
    rows = np.full(shape, -1)
    rows[places, members] = np.arange(len(values))
    table = np.zeros((*shape, len(columns)))
    np.add.at(table, (places, members), values)
    notes = ["the rows of each time are added up"] if (rows >= 0).sum() < len(values) else []
    if (absent := rows < 0).any():
        if gaps is None:
            raise frame.error(*_gap(timeline, rows, list(groups)))
        table[absent] = FILLS[gaps]
        notes.append(f"{absent.sum():,} of the counts had no row, and are {gaps}")
    headers = [header_of(frame, k) or str(k + 1) for k in columns]
    shown = [""] if group is not None and len(columns) == 1 else headers
    names = [f"{label} {header}".strip() for label in groups for header in shown]
    rows = np.repeat(rows, len(columns), axis=1)
    return Series(table.reshape(shape[0], -1), rows, list(columns) * len(groups), names, notes)


def _gap(timeline: Timeline, rows: Array, groups: Sequence[str]) -> tuple[str, Cell]:
    place, member = np.argwhere(rows < 0)[0]
    any_row = rows.max(axis=1)
    after = timeline.cells[next(row for row in any_row[place:] if row >= 0)]
    if any_row[place] >= 0:
        problem = f"{groups[member]!r} has no row for {after.text!r}"
    else:
        problem = f"no row lies between {timeline.cells[any_row[place - 1]].text!r} and {after.text!r}"
    return (
        f"there is a gap in the {'times' if timeline.start is None else 'dates'}: {problem} ({(rows < 0).sum():,} "
        'absent in all). Give gaps="missing" if those counts are unknown, or gaps="zero" if there were no cases',
        after,
    )


def per_step(
    frame: Frame, series: Series, headers: Sequence[str], cumulative: bool | None, negative: str | None
) -> tuple[Array, list[str]]:
    """The count in each step, none of them negative, and notes on what was changed."""
    values, notes = series.values.copy(), []
    if cumulative:
        values = _differences(frame, series)
        notes.append("the counts are the differences of running totals, which begin from 0")
    elif cumulative is None:
        _question_totals(frame, series, headers)
    if (falls := values < 0).any():
        place, j = np.argwhere(falls)[0]
        if negative is None:
            problem = "the running total falls by" if cumulative else "the count is negative, at"
            size = abs(values[place, j]) if cumulative else values[place, j]
            raise frame.error(
                f'{problem} {size:,.0f}, perhaps to correct an earlier one. Mend the file, or give negative="missing" '
                'to leave such counts out, or negative="zero"',
                frame.rows[series.rows[place, j]][series.columns[j]],
            )
        values[falls] = FILLS[negative]
        notes.append(f"{falls.sum():,} of the counts were negative, and are {negative}")
    return values, notes


def _differences(frame: Frame, series: Series) -> Array:
    """A missing total leaves two counts unknown. In a gap without cases the total stands still."""
    still = (series.rows < 0) & (series.values == 0)
    latest = np.maximum.accumulate(np.where(still, 0, np.arange(len(still))[:, None]), axis=0)
    values = np.diff(np.take_along_axis(series.values, latest, axis=0), axis=0, prepend=0)
    following = np.fmax.reduce(values[1 : 1 + _FEWEST_RISES], axis=0, initial=1)
    if len(values) > 1 and (backlog := values[0] > _BACKLOG * following).any():
        warn(
            f"{frame.path}: the first total, {values[0][backlog][0]:,.0f}, is far above the counts that follow, but is "
            "read as the count of one step. If it holds earlier cases, put a row of NA before it"
        )
    return values


def _question_totals(frame: Frame, series: Series, headers: Sequence[str]) -> None:
    named = [header for header in headers if words.mentions(header, words.CUMULATIVE)]
    columns = zip(series.names, series.values.T, series.rows.T, strict=True)
    rising = [name for name, values, rows in columns if _accumulates(values[rows >= 0])]
    if named or rising:
        reason = f"the header is {named[0]!r}" if named else f"those of {rising[0]!r} rise and hardly ever fall"
        warn(
            f"{frame.path}: the counts look cumulative, since {reason}. They are read as they stand. Give "
            "cumulative=True to take their differences, or cumulative=False if each is the count of one step"
        )


def _accumulates(values: Array) -> bool:
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    near_top = (values >= _NEAR_TOP * np.maximum.accumulate(values)).all()
    return bool(rises >= _FEWEST_RISES and falls <= _CORRECTIONS * rises and near_top)
