"""Finding the rows that are the body of a table.

The rows that hold about as many numbers as most do are its core. Header rows of years and notes with a year in them
are trimmed from the core's ends. It then grows by each neighbour that is a row of the table with its value missing
or flagged: the meaning stage refuses such a row by its cell, whereas a title or a note would be passed over.
"""

import math
import re
import statistics
from typing import NamedTuple

from kermack._errors import ModelError
from kermack._labels import age_range
from kermack.tables import rows as looks
from kermack.tables.numbers import is_number
from kermack.tables.rows import Texts, filled, first_filled
from kermack.tables.sheet import Sheet
from kermack.tables.splitting import Lines

_SAMPLE = 1000  # rows that show what is usual in a long table; arbitrary
_MOST_PREAMBLE = 12  # rows with years in them above a header; arbitrary


class Body(NamedTuple):
    first: int  # places in the sheet's lines
    last: int
    full: int  # how many cells a usual row fills


def find_body(sheet: Sheet) -> Body:
    lines = sheet.lines
    first, last, full = _core(sheet)
    if sheet.headed and len(lines) > 1:
        return Body(1, len(lines) - 1, full)
    last = _before_notes(lines, first, last)
    first = _after_headers(lines, _after_repeated_corner(lines, first, last), last, full)
    top, bottom = lines[first][1], lines[last][1]
    while first and _continues_upwards(sheet, first - 1, top, full):
        first -= 1
    while last + 1 < len(lines) and _continues_downwards(sheet, last + 1, bottom, full):
        last += 1
    return Body(first, last, full)


def _core(sheet: Sheet) -> Body:
    rows = [texts for _, texts in sheet.lines]
    for step in (len(rows) // _SAMPLE + 1, 1):
        if numeric := [texts for texts in rows[::step] if looks.count_numbers(texts)]:
            break
    else:
        raise ModelError(f"{sheet.name}: no numbers were found. Check the separator: comma, semicolon, tab or spaces")
    typical = statistics.median_high(map(looks.count_numbers, numeric))
    full = statistics.median_high(map(filled, numeric))

    def is_usual(k: int) -> bool:
        return 2 * looks.count_numbers(rows[k]) >= typical and 2 * filled(rows[k]) > full

    places = range(len(rows))
    return Body(next(filter(is_usual, places)), next(filter(is_usual, reversed(places))), full)


def _before_notes(lines: Lines, first: int, last: int) -> int:
    """The last row of the core, without such notes as "Source: UN, 2019" and numbered footnotes."""
    k = last
    while k > first and looks.is_numbered_sentence(lines[k][1]):
        k -= 1
    set_apart = k < last and (lines[k + 1][0] > lines[k][0] + 1 or filled(lines[k][1]) == 1)
    if set_apart and not looks.is_numbered_sentence(lines[first][1]) and lines[k + 1][1][0] == "1":
        last = k
    while last > first and looks.is_dated_sentence(lines[last][1], lines[first][1]):
        last -= 1
    last = _before_legend(lines, first, last)
    while last > first and (looks.is_note(lines[last][1]) or not looks.count_numbers(lines[last][1])):
        last -= 1
    return last


def _before_legend(lines: Lines, first: int, last: int) -> int:
    """Below a note, a row such as "0; Zero after rounding" explains a sign."""
    end = last
    for k in range(last, first, -1):
        texts = lines[k][1]
        if looks.is_note(texts):
            end = k
        elif looks.count_numbers(texts) and not looks.is_numbered_sentence(texts):
            break
    return last if looks.is_numbered_sentence(lines[first][1]) else end


def _after_repeated_corner(lines: Lines, first: int, last: int) -> int:
    """IBGE repeats the name of the labels in each row of a header, of which an inner one holds the years."""
    corner = lines[first][1][0]
    if not first or not corner or lines[first - 1][1][0] != corner or looks.is_labelled([corner]):
        return first
    end = next((k for k in range(first, min(last, first + _MOST_PREAMBLE)) if lines[k][1][0] != corner), first)
    stack = [texts for _, texts in lines[first - 1 : end]]
    worded = all(looks.is_year(text) or not looks.is_value(text) for texts in stack for text in texts)
    named = not any(map(looks.is_missing, looks.under_numbers(stack[0], lines[first][1])))
    return end if worded and named else first


def _after_headers(lines: Lines, first: int, last: int, full: int) -> int:
    """The first row of the core, without the titles and upper header rows whose only numbers are years."""
    start, spanning = first, True
    for k in range(first, min(last, first + _MOST_PREAMBLE)):
        texts = lines[k][1]
        numbers = [text for text in texts if is_number(text)]
        if looks.is_note(texts) and k == start:
            start = k + 1
        elif numbers and all(map(looks.is_year, numbers)) and not looks.is_labelled([t for t in texts[:1] if t]):
            heading = not texts[0] or looks.is_heading(texts[0])
            if (heading and _is_lowest_of_two_headers(lines, k)) or _stands_over_units(lines, k):
                start = k + 1
            spanning = spanning and heading
        elif numbers:
            break
        elif k > first and filled(texts) >= max(full - 1, 2) and not looks.is_labelled(texts):
            below = lines[k + 1][1]
            worded = not any(map(looks.is_missing, looks.under_numbers(texts, below)))
            if worded and not looks.are_alike(texts, below) and (spanning or any(map(looks.heads_labels, texts))):
                start = k + 1
                break
    while start < last and not looks.count_numbers(lines[start][1]):
        start += 1
    return start


def _is_lowest_of_two_headers(lines: Lines, k: int) -> bool:
    """Whether this row of years has a header above it that spans them, and values below."""
    texts, below = lines[k][1], lines[k + 1][1]
    if not k or not any(map(looks.is_value, below[1:])) or not below[0]:
        return False
    upper = lines[k - 1][1]
    return any(upper[1:]) and (not upper[0] or (not texts[0] and looks.heads_labels(upper[0]) and len(upper) > 2))


def _stands_over_units(lines: Lines, k: int) -> bool:
    """Whether this row of years names the labels too, and has a row of units below it, as no row of values has."""
    below = lines[k + 1][1]
    return (
        looks.mentions_heading(lines[k][1]) and any(below[1:]) and "-" not in below and all(map(looks.is_unit, below))
    )


def _is_data(texts: Texts, full: int) -> bool:
    if full > 1:
        return looks.is_labelled(texts)
    head = texts[first_filled(texts)]
    lone = looks.is_missing(head) and head.lower() != "x"  # which is R's name for a column
    return lone or looks.is_value(head) or bool(re.fullmatch(r"[-+<>~.,]?\d\S*", head))


def _continues_upwards(sheet: Sheet, k: int, model: Texts, full: int) -> bool:
    """Whether the row above the body belongs to it. `model` is the first row of the core."""
    lines = sheet.lines
    texts = lines[k][1]
    if looks.is_note(texts):
        return False
    if _is_data(texts, full) or looks.are_alike(texts, lines[k + 1][1]):
        return True
    label = _label(texts, model)
    if _is_class(label) and _is_class(_label(model, model)) and len(texts) >= len(model):
        return True
    if full > 2 and _has_class_without_value(texts, model):
        return True
    if full == 1 or not label or looks.is_heading(label) or looks.is_unit(label):
        return False
    values = looks.under_numbers(texts, model)
    if any(map(looks.is_value, values)) and len(texts) >= filled(model):
        return True
    upper = lines[k - 1][1] if k else []
    bounded = filled(upper) >= full
    worded = any(looks.has_value_among_words(text) and not age_range(text) for text in values)
    if sheet.aligned and bounded and upper[0] and worded:
        return True
    under_header = sheet.aligned and bounded and any(map(looks.heads_labels, upper))
    if under_header and not looks.mentions_heading(texts) and any(values):
        # Under a sure header, only more names of columns are not data.
        named = all(looks.is_unit(text) or looks.is_sex(text) for text in values)
        if not named and not _is_youngest(model):
            return True
    if _is_youngest(model) or (age_range(_label(model, model)) and not bounded):
        return False
    return _lacks_value(lines[k], lines[k + 1][0], model, bounded=bounded)


def _continues_downwards(sheet: Sheet, k: int, model: Texts, full: int) -> bool:
    """Whether the row below the body belongs to it. `model` is the last row of the core."""
    lines = sheet.lines
    row, texts = lines[k]
    adjacent = row == lines[k - 1][0] + 1
    if full > 1 and looks.is_footnote(texts) and not looks.is_footnote([_label(model, model)]):
        return False
    if looks.is_note(texts) or (looks.is_numbered_sentence(texts) and not adjacent and texts[0] == "1"):
        return False
    if _is_data(texts, full) or filled(texts) >= max(full - 1, 3):
        return True
    values = looks.under_numbers(texts, model)
    if full > 1 and any(map(looks.is_value, values)):
        return True
    if sheet.aligned and full > 1 and any(map(looks.has_value_among_words, values)):
        return True
    if full > 2 and _has_class_without_value(texts, model):
        return True
    label = _label(texts, model)
    ages = age_range(_label(model, model))
    if ages and full > 1 and re.match(r"[<>]?\d+[ +-]", label) and len(texts) >= len(model) and adjacent:
        return True  # an age class, perhaps in words that are not known
    if ages and (ages[1] == math.inf or not any(values)):
        return False
    if sheet.aligned and adjacent and not ages and len(label) > 1 and _is_name(label, model):
        worded = full > 1 and all(text.isalpha() for text in values)  # a word such as "confidential" for the value
        return worded or _lacks_value(lines[k], lines[k - 1][0], model, bounded=True)
    return _lacks_value(lines[k], lines[k - 1][0], model, bounded=True)


def _is_youngest(texts: Texts) -> bool:
    """Whether the row is of an age class from birth, so that no class can be missing before it."""
    ages = age_range(texts[first_filled(texts)])
    return ages is not None and ages[0] == 0


def _is_class(text: str) -> bool:
    return age_range(text) is not None and not is_number(text)


def _has_class_without_value(texts: Texts, model: Texts) -> bool:
    """In a long table the age classes may stand in any column."""
    aged = any(_is_class(text) and _is_class(other) for text, other in zip(texts, model, strict=False))
    return aged and any(map(looks.is_missing, looks.under_numbers(texts, model))) and sum(map(_is_class, texts)) < 3


def _label(texts: Texts, model: Texts) -> str:
    k = first_filled(model)
    return texts[k] if k < len(texts) else ""


def _is_name(text: str, model: Texts) -> bool:
    """Whether this could name a group, as the label of the `model` row does, and is no sentence."""
    short = len(text.split()) <= len(_label(model, model).split()) + 2
    return short and bool(re.fullmatch(r"(?i)(?!source|note)\w[^:]*", text)) and not looks.is_unit(text)


def _lacks_value(line: tuple[int, list[str]], neighbour: int, model: Texts, *, bounded: bool) -> bool:
    """Whether this is a named row with a gap. Only where it is `bounded` is an empty cell no title's padding."""
    row, texts = line
    k, label = first_filled(model), _label(texts, model)
    marked = bool(label) and any(looks.under_numbers(texts, model))  # as missing, which no title is
    if abs(row - neighbour) > 1 or len(model) - 1 <= k or not (marked or _is_name(label, model)):
        return False
    if age_range(model[k]) and looks.is_sex(label):  # a heading within the table
        return False
    rest = texts[k + 1 :]
    return all(map(looks.is_missing, rest)) and (bounded or any(rest))
