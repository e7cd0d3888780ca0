"""Turning a table so that it has a row for each label."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from kermack import _vocabulary as words
from kermack._labels import age_range
from kermack.tables.advice import one_table
from kermack.tables.columns import is_bookkeeping, rises
from kermack.tables.frame import Frame, is_total, key
from kermack.tables.numbers import is_number
from kermack.tables.rows import is_sex, is_year
from kermack.tables.sheet import Cell

_OVER_LABELS = words.AGE_HEADERS | words.GROUP_HEADERS | {"day", "time"}
_OVER_NAMES = words.GROUP_HEADERS | words.PLACE_HEADERS


def headed(frame: Frame) -> Frame:
    """With its first row as header, if that is one with numbers in it, as "age, 2019, 2020" and "name, 0, 1, 2" are."""
    return frame.with_first_row_as_header() if not frame.header and _heads_a_table(frame) else frame


def _heads_a_table(frame: Frame) -> bool:
    top = frame.rows[0]
    texts = [k for k, cell in enumerate(top) if not (is_number(cell.text) or age_range(cell.text) or is_total(cell))]
    if len(frame.rows) < 3:
        return False
    if texts and len(top) - texts[-1] > 3 and rises(ages := [c for c in top[texts[-1] + 1 :] if not is_total(c)]):
        return ages[0].text == "0"
    years = all(re.fullmatch(r"(19|20)\d\d", cell.text) for cell in top if is_number(cell.text))
    for k in texts:
        heading = words.phrase(top[k].text)
        if words.mentions(heading, _OVER_LABELS) and all(age_range(row[k].text) for row in frame.rows[1:3]):
            return True
        if years and (_OVER_NAMES.issuperset(heading.split()) if heading else frame.rows[1][k].text):
            return True
    return False


def has_ages_across(frame: Frame) -> bool:
    aged = sum(age_range(cell.text) is not None for cell in frame.header)
    return 2 * aged > frame.width or aged > 2


def one_block_a_row(frame: Frame) -> Frame:
    """Where the ages come round again under each sex or year, those blocks become rows for `where=` to choose."""
    if not frame.above or not has_ages_across(frame):
        return frame
    names = [key(cell.text) for cell in frame.header]
    youngest = next(name for name, cell in zip(names, frame.header, strict=True) if age_range(cell.text))
    starts = [k for k, name in enumerate(names) if name == youngest]
    size = starts[1] - starts[0] if len(starts) > 1 else 0
    first = frame.width - size * len(starts)
    if not size or first < 0 or names[first:] != names[first : first + size] * len(starts):
        return frame
    varied = [row for row in frame.above if len({cell.text for cell in row[first:]}) > 1]
    blocks = [range(start, start + size) for start in range(first, frame.width, size)]
    if not varied or any(len({row[k].text for k in block}) > 1 for row in varied for block in blocks):
        return frame
    added = [row[first]._replace(text=_block_header(row[first].text, n)) for n, row in enumerate(varied)]
    rows = [
        [*row[:first], *(upper[block[0]] for upper in varied), *(row[k] for k in block)]
        for row in frame.rows
        for block in blocks
    ]
    header = [*frame.header[:first], *added, *frame.header[first : first + size]]
    shared = dict.fromkeys(row[first].text for row in frame.above if row not in varied)
    return replace(frame, header=header, rows=rows, above=[], captions=(*frame.captions, *shared))


def _block_header(name: str, place: int) -> str:
    return "sex" if is_sex(name) else "year" if is_year(name) else f"header {place + 1}"


def describing_columns(frame: Frame) -> list[int]:
    """In a table with its ages across, the columns that name or date the rows."""
    aged = [k for k, cell in enumerate(frame.header) if age_range(cell.text)]
    from_birth = any(span[0] == 0 for cell in frame.header if (span := age_range(cell.text)))

    def describes(k: int) -> bool:
        name = frame.name(k)
        if aged[0] <= k <= aged[-1] or is_total(frame.header[k]) or words.is_one_of(name, words.UNKNOWN):
            return False
        if not is_number(frame.rows[0][k].text):
            return not (k > aged[-1] and name[:1].isdigit())
        # Numbers beside the ages may be a class whose label was not understood. They stay, to be accounted for.
        if k > aged[-1]:
            return bool(words.mentions(name, words.YEAR_HEADERS | words.CODE_HEADERS)) and not re.search(r"\d", name)
        return from_birth or k < aged[0] - 1 or not words.mentions(name, words.AGE_UNDER | words.AGE_AT_MOST)

    return [k for k in range(frame.width) if describes(k)]


def _naming_column(frame: Frame, describing: Sequence[int], asked: Sequence[object]) -> list[int]:
    """The column whose cells name the rows, if there is one: best of all, one that holds the names `asked` for."""

    def merit(k: int) -> tuple[bool, ...]:
        names = Counter(key(row[k].text) for row in frame.rows)
        holds = any(key(name) in names for name in asked if not (isinstance(name, int) and name <= len(frame.rows) + 1))
        text, place = not is_number(frame.rows[0][k].text), words.mentions(frame.name(k), words.PLACE_HEADERS)
        return holds, len(names) == len(frame.rows), text, bool(place)

    return [max(describing[::-1], key=merit)] if describing else []


def _obscurity(frame: Frame, k: int) -> tuple[bool, ...]:
    """For a refusal to choose rows by names first, then by dates, and by codes last."""
    dated = words.mentions(frame.name(k), words.YEAR_HEADERS)
    return is_number(frame.rows[0][k].text), not dated, is_bookkeeping(frame, k)


def ages_down(frame: Frame, asked: Sequence[object], *, counts: bool) -> Frame:
    """The ages of the header as the first column, and each row as a column under its name."""
    describing = describing_columns(frame)
    names = _naming_column(frame, describing, asked)
    present = Counter(key(row[k].text) for row in frame.rows for k in names)
    ambiguous = any(present[key(name)] > 1 for name in asked)
    if len(frame.rows) > 1 and len(describing) > 1 and (not asked or ambiguous):
        candidates = sorted(describing, key=lambda k: _obscurity(frame, k))
        if where := one_table(frame, candidates, None, counts=counts):
            instead = "without column=, " if asked else ""
            raise frame.error(f"{len(frame.rows)} rows hold numbers: choose {instead}for example with {where}")
    kept = [*names, *(k for k in range(frame.width) if k not in describing)]
    rows = [[row[k] for row in (frame.header, *frame.rows)] for k in kept]
    header: list[Cell] = [rows[0][0]._replace(text=""), *rows[0][1:]] if names else []
    return replace(frame, header=header, rows=rows[len(names) :], above=[])


def lies_flat(frame: Frame) -> bool:
    """Whether the values are in a row, perhaps under their labels."""
    short = len(frame.rows) <= 2 < frame.width and not (frame.header and len(frame.rows) == 2)
    pair = len(frame.rows) == 1 and frame.width == 2 and all(is_number(cell.text) for cell in frame.rows[0])
    return short or pair
