"""What a row of cells looks like: a note, a row of units, a header or data. Layout decides by these tests."""

import re
from collections.abc import Sequence

from kermack import _vocabulary as words
from kermack._labels import age_range
from kermack._vocabulary import fold, is_one_of, mentions
from kermack.tables.numbers import is_number

Texts = Sequence[str]

_MONTH = rf"(?:{'|'.join(sorted(words.MONTHS))})\w*\.?"
_DATE = re.compile(
    rf"\d{{1,2}}[-./ ] ?{_MONTH}(?:[-./ ]\d{{2,4}})?|{_MONTH}[-./ ]\d{{1,4}}"
    r"|\d{1,4}[-./]\d{1,2}[-./]\d{2,4}(?:[ t][\d:]+)?"
)
_YEAR = re.compile(r"(1[89]|2[01])\d\d")
_UNIT = re.compile(r"|[-%]|[\[(]\D*[\])]|per \w+|1/\w+")
_UNIT_WORDS = {*words.UNITS, *words.TIME_UNITS, *words.MEANS, *words.PERSONS}
# A number with a word of doubt before it, or with a flag or a footnote's mark after it.
_FLAGGED = re.compile(
    r"(?:(?:about|approx|around|circa|ca|c|est|env|environ|etwa|rund|aprox)\.? ?|[~<>*\u2248(\[] ?)?"
    r"(?P<number>-?\d(?:[\d.,' ]*\d)?)"
    r"(?:(?<=\d\d)[)\]]| ?[a-z]{1,3}\.?| ?[(\[]\w{1,12}[)\]]| \w\)| ?[*?\u2020\u2021\u00b9\u00b2\u00b3\u2070-\u2079]+)?"
)
_OVER_LABELS = words.AGE_HEADERS | words.GROUP_HEADERS | words.PLACE_HEADERS | words.DAY_HEADERS
_HEADINGS = (
    _OVER_LABELS
    | words.YEAR_HEADERS
    | words.SEX_HEADERS
    | words.VALUE_HEADERS
    | words.POPULATION_HEADERS
    | words.RATE_HEADERS
    | words.MASS_HEADERS
    | words.PARTICIPANT
    | words.CONTACT
)


def filled(texts: Texts) -> int:
    return len(texts) - texts.count("")


def count_numbers(texts: Texts) -> int:
    return sum(map(is_number, texts))


def first_filled(texts: Texts) -> int:
    return next(k for k, text in enumerate(texts) if text)


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(fold(text)))


def is_year(text: str) -> bool:
    return bool(_YEAR.fullmatch(text))


def is_missing(text: str) -> bool:
    return fold(text) in words.MISSING_MARKS or bool(re.fullmatch(r"-?inf|[-.?*\u2026]+|#.*", fold(text)))


def is_value(text: str) -> bool:
    """Whether this is a number, perhaps flagged, that is no year, date or age class."""
    if is_number(text):
        return not is_year(text)
    flagged = _FLAGGED.fullmatch(fold(text)) if len(text) < 100 else None
    if flagged is None or is_date(text) or age_range(text) or is_unit(text):
        return False
    return not is_year(flagged["number"])


def has_value_among_words(text: str) -> bool:
    """Whether this is like "1250 people" or "fewer than 5", and not like "Population 2020" or "per 1000"."""
    numbers = re.findall(r"(?<![\w.,])\d[\d.,]*(?!\w)", text)
    if all(is_year(number.rstrip(".,")) for number in numbers) or any(map(is_year, numbers)):
        return False
    return len(text.split()) <= 4 and not (is_date(text) or mentions_unit_or_source(text))


def is_unit(text: str) -> bool:
    bare = words.phrase(text)
    unprefixed = re.sub("^(in|en|em) ", "", bare)
    return bool(_UNIT.fullmatch(fold(text))) or bare in _UNIT_WORDS or unprefixed in _UNIT_WORDS


def names_units(texts: Texts) -> bool:
    """Whether the row has nothing but units, and in words: a dash or a bracket could stand for a value."""
    return all(words.phrase(text) in _UNIT_WORDS for text in texts if text)


def is_footnote(texts: Texts) -> bool:
    """Whether the row is like "1) Provisional"."""
    return filled(texts) == 1 and bool(re.match(r"(\(?\d{1,2}\)|\[\d{1,2}\]) ?[^\W\d]{2}", texts[0]))


def is_heading(text: str) -> bool:
    """Whether the text is a usual name of a column."""
    return is_one_of(text, _HEADINGS)


def heads_labels(text: str) -> bool:
    return is_one_of(text, _OVER_LABELS)


def mentions_heading(texts: Texts) -> bool:
    return any(mentions(text, _HEADINGS) for text in texts)


def mentions_unit_or_source(text: str) -> bool:
    return bool(mentions(text, words.UNITS) or mentions(text, words.NOTE_MARKERS))


def is_sex(text: str) -> bool:
    return is_one_of(text, words.MALE | words.FEMALE | words.BOTH_SEXES)


def is_note(texts: Texts) -> bool:
    """Whether the row begins as "Source: ...", "Table 7" or a ruled line do."""
    head = fold(texts[first_filled(texts)])
    if re.fullmatch(r"(\u00a9|\(c\)opyright|copyright ).*|[_=]{4,}", head):
        return True
    if marked := re.match(r"([a-z ]+?)(?:\(s\))? ?:", head):
        return marked[1] in words.NOTE_MARKERS
    numbered = re.match(r"([a-z]+)(?: \d|$)", head)
    return numbered is not None and numbered[1] in words.NOTE_MARKERS and filled(texts) == 1


def is_numbered_sentence(texts: Texts) -> bool:
    """Whether the row is like a footnote whose number has a cell of its own."""
    cells = [text for text in texts if text]
    return len(cells) == 2 and cells[0].isdigit() and len(re.findall(r"[^\W\d]{2,}", cells[1])) > 2


def is_dated_sentence(texts: Texts, model: Texts) -> bool:
    """Whether the row is like "Data from the census, 2020", and much wordier than the `model` row."""
    wordy = len(" ".join(texts).split()) > len(" ".join(model).split()) + 2
    return wordy and filled(texts) == len(texts) == 2 and is_year(texts[1]) and not texts[0][0].isdigit()


def is_labelled(texts: Texts) -> bool:
    """Whether the row begins with a number, an age or a date, and is no header of ages or dates."""
    head, *rest = [text for text in texts if text] or [""]
    labelled = is_number(head) or age_range(head) is not None or is_date(head)
    return labelled and not any(is_date(text) or (age_range(text) and not is_number(text)) for text in rest)


def are_alike(texts: Texts, other: Texts) -> bool:
    """Whether two rows repeat each other's codes and names, as those of a long table do."""
    return sum(a == b != "" for a, b in zip(texts, other, strict=False)) >= max(len(other) / 2, 2)


def under_numbers(texts: Texts, model: Texts) -> list[str]:
    """The cells that stand where the `model` row has numbers, other than its label."""
    places = [k for k in range(first_filled(model) + 1, len(model)) if is_number(model[k])]
    places = places or [k for k, text in enumerate(model) if is_number(text)]
    return [texts[k] if k < len(texts) else "" for k in places]
