"""Telling the columns of a table apart: which holds the labels, and which the values."""

import re
from collections.abc import Collection, Sequence

from kermack._checks import Array
from kermack._errors import warn
from kermack._labels import age_range
from kermack.tables.frame import Frame, key
from kermack.tables.numbers import is_number, parse
from kermack.tables.sheet import Cell

_YEARS_OF_AGE = re.compile(r"ages?( (in )?(years?|yrs?|y))?|alter|edad|et[a\u00e0]|\u00e2ge")


def counts_up(cells: Sequence[Cell]) -> bool:
    """Whether the cells merely number their rows: 0, 1, 2, ... or V1, V2, ..."""
    texts = (re.sub(r"(?i)^(?:[VX]|col(?:umn)?[ _]?|\[,?)|,?\]$", "", cell.text) for cell in cells)
    numbers = [parse(text.replace(",", "."), ".") for text in texts]
    return bool(cells) and numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def rises(cells: Sequence[Cell]) -> bool:
    """Whether these could be the lower limits of age classes, or a numbering."""
    lows = [span[0] for cell in cells if (span := age_range(cell.text))]
    return len(lows) == len(cells) > 0 and all(x.is_integer() for x in lows) and lows == sorted(set(lows))


def note_age_unit(frame: Frame, header: str) -> None:
    if unit := re.search(r"\b(months|weeks|days)\b", key(header)):
        warn(f"{frame.path}: the ages are in {unit[1]}, and are not converted: the model must use the same unit")


def value_column(frame: Frame, column: str | int | None, taken: Collection[int], usual: str) -> int:
    """The column asked for, or else the only one that could be meant, or that has a `usual` name."""
    if column is not None:
        return frame.find(column)
    free = [k for k in range(frame.width) if k not in taken]
    found = [k for k in free if 2 * sum(is_number(cell.text) for cell in frame.column(k)) >= len(frame.rows)]
    if len(found) > 1:
        found = [k for k in found if not _is_bookkeeping(frame, k)] or found
    if len(found) > 1:
        found = [k for k in found if re.fullmatch(usual, key(frame.name(k)))] or found
    if len(found) == 1 or (not found and free):
        return (found or free)[-1]
    if not found:
        raise frame.error("there is no column of values")
    names = [frame.name(k) or str(k + 1) for k in found]
    shown = names if len(names) < 8 else [*names[:3], "...", names[-1]]
    raise frame.error(f"several columns hold numbers: choose one with column=, from {', '.join(shown)}")


def _is_bookkeeping(frame: Frame, k: int) -> bool:
    """Row numbers, or a code or year that is the same in every row."""
    cells = frame.column(k)
    constant = len(cells) > 2 and len({cell.text for cell in cells}) == 1
    if constant and re.search(r"\b(code|id|year|period|time|iso\w*|locid)\b", key(frame.name(k))):
        return True
    return k == 0 and (counts_up(cells) or (bool(frame.header) and not frame.name(0)))


def classes(frame: Frame, cells: Sequence[Cell], header: str) -> tuple[list[int], list[str] | None, Array | None]:
    """The order of the groups, their names unless they are bare numbers, and their edges if they are ages."""
    order = list(range(len(cells)))
    # 0, 1, 2, ... could be years of age or the numbers of the classes, and only a header can say.
    if not cells or (counts_up(cells) and not _YEARS_OF_AGE.fullmatch(key(header))):
        return order, None, None
    if found := frame.ages(cells):
        order, edges = found
        note_age_unit(frame, header)
        return order, None if is_number(cells[order[-1]].text) else [cells[k].text for k in order], edges
    seen: dict[str, Cell] = {}
    for cell in cells:
        if not cell.text or seen.setdefault(key(cell.text) or cell.text, cell) is not cell:
            raise frame.error(f"the group {cell.text!r} is there twice" if cell.text else "the group has no name", cell)
    if frame.guessed_encoding and not all(cell.text.isascii() for cell in cells):
        warn(f"{frame.path} is not Unicode, so its names were read as Western European: if wrong, give encoding=")
    return order, [cell.text for cell in cells], None
