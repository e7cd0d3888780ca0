"""The ages of a serosurvey: exact, or bands, in one column or in two."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from kermack import _vocabulary as words
from kermack._age_labels import Span, age_range, age_spans, doubtful_limit
from kermack._checks import Array
from kermack._errors import warn
from kermack.tables import records
from kermack.tables.frame import Frame
from kermack.tables.numbers import is_number, parse
from kermack.tables.rows import is_date
from kermack.tables.sheet import Cell

_YEAR = words.DAYS_IN["year"]
AGE_UNITS = {name: words.DAYS_IN[name] for name in ("years", "months", "weeks", "days")}
_OLDEST = 125  # years: nobody has lived longer, so a higher age is a code or in another unit
_LONGEST = 60  # characters; arbitrary
_UNIT = re.compile(rf"(?<=\d)[ -]?({'|'.join(sorted(words.AGE_UNITS, key=len, reverse=True))})(?![a-z])\.?")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_JOINED = re.compile(r"^age(?=min|max|lo|hi|up|start|end|from|to$|mid|y|m)|(?<=min|max)(?=age$)")


def heads_ages(text: str) -> bool:
    return bool(words.mentions(_spaced(text), words.AGE_HEADERS))


def _spaced(header: str) -> str:
    return _JOINED.sub(lambda match: match[0] + " ", words.phrase(header))


def is_age(text: str) -> bool:
    return is_number(text) or age_range(_without_units(text)[0]) is not None


def _without_units(text: str) -> tuple[str, list[float]]:
    """A label in bare numbers, and the days in each unit that it names."""
    plain = words.fold(text[: _LONGEST + 1])
    if not plain.startswith(("[", "(")):
        plain = re.sub(r"(?<=\d),(?=\d)", ".", plain)
    return _UNIT.sub("", plain), [words.AGE_UNITS[unit] for unit in _UNIT.findall(plain)]


def age_columns(frame: Frame, age: object) -> tuple[list[int], list[int]]:
    """The column of ages, or those of the lower and upper limits; and all the columns that are about age."""
    everything = range(frame.width)
    named = [k for k in everything if heads_ages(frame.name(k))]
    if age is not None:
        pair = isinstance(age, list | tuple) and len(age) == 2
        found = [frame.find(name) for name in (age if isinstance(age, list | tuple) and pair else [age])]
        return found, named + found
    lower, upper = (
        [k for k in named if _limit(frame.name(k), side)]
        or [k for k in everything if not named and words.is_one_of(frame.name(k), side)]
        for side in (words.LOWER_HEADERS, words.UPPER_HEADERS)
    )
    if len(lower) == len(upper) == 1 and lower != upper:
        return lower + upper, named + lower + upper
    found = [k for k in named if not words.mentions(_spaced(frame.name(k)), words.MIDDLE_HEADERS)] or named
    if len(found) > 1:  # an age in numbers says more than the class that it falls in
        found = [k for k in found if _is_plain(frame.name(k))] or found
    found = found or [k for k in everything if any(map(_is_band, frame.texts(k)[:3]))][:1]
    if len(found) == 1 or not frame.header:
        return found or [0], named + (found or [0])
    problem = "several columns hold ages" if found else "no header names the ages"
    raise frame.error(f"{problem}: {records.choose(frame, 'age', found or everything)}")


def _limit(header: str, side: frozenset[str]) -> bool:
    parts = _spaced(header).split()
    return not words.is_one_of(header, words.AGE_HEADERS - {"age start", "agestart"}) and bool(
        {parts[0], parts[-1]} & side
    )


def _is_plain(header: str) -> bool:
    return len([part for part in _spaced(header).split() if part not in words.YEARS | {"in", "y"}]) == 1 and not (
        words.mentions(header, words.AGE_CLASSES | {"agegrp"})
    )


def _is_band(text: str) -> bool:
    return not is_number(text) and is_age(text)


def read_ages(frame: Frame, columns: Sequence[int], unit: str | None) -> tuple[Array, Array, list[str]]:
    """The lower and upper limits of each row in years, which are equal for an exact age; and notes."""
    header = frame.name(columns[0])
    stated = words.mentions(header, words.TIME_UNITS - words.DATE_PARTS | {"month", "mo"})
    days = AGE_UNITS[unit] if unit else words.AGE_UNITS.get(stated, _YEAR)
    if unit is None and days != _YEAR:
        name = next(name for name, length in AGE_UNITS.items() if length == days)
        warn(
            f'{frame.path}: the ages are in {name}, and are converted to years. Give age_unit="{name}" to confirm it, '
            'or age_unit="years" to keep the numbers as they stand'
        )
    cells = frame.column(columns[0]) if len(columns) == 1 else _joined(frame, *columns)
    if (
        len(columns) == 1
        and words.mentions(header, words.AGE_LIMITS | {"min"})
        and all(is_number(c.text) for c in cells)
    ):
        warn(f"{frame.path}: {header!r} is read as exact ages. If they begin bands, add a column age_upper")
    exact = np.array([is_number(cell.text) for cell in cells])
    lower = np.empty(len(cells))
    lower[exact] = frame.numbers([cell for cell, bare in zip(cells, exact, strict=True) if bare]) / (_YEAR / days)
    upper = lower.copy()
    if not exact.all():
        spans = _spans(frame, list({cell.text: cell for cell in reversed(cells)}.values()), days)
        lower[~exact], upper[~exact] = np.array([spans[cells[k].text] for k in np.flatnonzero(~exact)]).T
    notes = ["the ages are converted to years"] if days != _YEAR else []
    if (upper > lower).any() and exact.any():
        notes.append("a single age is an exact age, and not a band of one year")
        if (lower[exact] == 0).any():
            warn(f"{frame.path}: among the bands, 0 is read as the moment of birth. For the first year, write <1")
        elif (years := lower[exact & (lower % 1 == 0) & np.isin(lower + 1, lower[upper > lower])]).size:
            age = years[0]
            warn(
                f"{frame.path}: among the bands, {age:g} is read as the day of that birthday, as is each single age. "
                f"For the whole year, write {age:g}-<{age + 1:g}"
            )
    elif exact.all() and words.mentions(header, words.GROUP_HEADERS | words.AGE_CLASSES) and not (lower % 1).any():
        warn(f"{frame.path}: the numbers under {header!r} are read as exact ages. For bands, write them as in 5-9")
    if unit is None and lower.max() > _OLDEST:
        raise frame.error(
            f"the age {lower.max():g} is too high to be in years. Write NA if it stands for an unknown age, or say "
            'what the ages are in, as with age_unit="months"; age_unit="years" keeps the numbers as they stand',
            cells[lower.argmax()],
        )
    return lower, upper, notes


def _joined(frame: Frame, lower: int, upper: int) -> list[Cell]:
    """Two columns of limits as labels, so that their neighbours show whether an upper limit is in its band."""
    starts = frame.numbers(frame.column(lower))
    ends = [cell._replace(text="") if words.fold(cell.text) in ("inf", "+") else cell for cell in frame.column(upper)]
    stops = records.numbers_in(frame, ends, counts=False)
    fractional = (starts % 1).any() or (stops % 1 > 0).any()
    form = "[{:.12g},{:.12g})" if fractional else "{:.0f}-{:.0f}"
    for k in np.flatnonzero(np.isnan(stops) & (starts < np.nanmax(stops, initial=0) - 1) & (starts < starts.max()))[:1]:
        raise frame.error("the band has no upper limit, which only the oldest may lack", ends[k])
    return [
        cell._replace(text=f"{start:.12g}+" if math.isnan(stop) else form.format(start, stop))
        for cell, start, stop in zip(frame.column(lower), starts, stops, strict=True)
    ]


def _spans(frame: Frame, cells: Sequence[Cell], days: float) -> dict[str, Span]:
    """The ages in years of each label. Those in one unit are read together, as in any other table."""
    by_unit: dict[tuple[float, float], dict[str, str]] = {}
    for cell in cells:
        label, units = _without_units(cell.text)
        if age_range(label) is not None:
            by_unit.setdefault((units[0], units[-1]) if units else (days, days), {})[cell.text] = label
        elif not is_number(cell.text):
            dated = ". A spreadsheet may have turned a band into a date: format the column as text" * is_date(cell.text)
            raise frame.error(f"{cell.text[:40]!r} is not an age or a band such as 5-9, <1 or 50+{dated}", cell)
    spans, shortened = {}, {}
    for (first, last), labels in by_unit.items():
        found = age_spans(list(labels.values())) if first == last else map(age_range, labels.values())
        for (text, label), span in zip(labels.items(), found, strict=True):
            lo, hi = span or (0.0, 0.0)
            single = parse(label, ".") is not None
            spans[text] = (lo / (_YEAR / first), (lo if single else hi) / (_YEAR / last))
            if not single and (written := _NUMBER.findall(label)) and float(written[-1]) == hi - 1 and len(by_unit) > 1:
                shortened[text] = (hi - 1) / (_YEAR / last)
        if first == last and (doubt := doubtful_limit(sorted(labels.values(), key=lambda x: age_range(x) or (0, 0)))):
            warn(f"{frame.path}: {doubt}")
    starts = {lo for lo, _ in spans.values()}
    for text, end in shortened.items():  # "6-12 months" ends where "1-4 years" begins
        if end in starts and end > spans[text][0]:
            spans[text] = (spans[text][0], end)
    for cell in cells:
        if cell.text in spans and spans[cell.text][1] < spans[cell.text][0] + (0 if _is_single(cell.text) else 1e-12):
            raise frame.error(f"the band {cell.text!r} does not end after it begins", cell)
    bands = sorted({span: text for text, span in spans.items() if span[1] > span[0]}.items())
    for (one, text), (other, following) in pairwise(bands):
        if other[0] < one[1]:
            warn(
                f"{frame.path}: the bands {text!r} and {following!r} overlap, and both are read. If one is a subtotal, "
                "remove it, or its people count twice"
            )
            break
    return spans


def _is_single(text: str) -> bool:
    return parse(_without_units(text)[0], ".") is not None
