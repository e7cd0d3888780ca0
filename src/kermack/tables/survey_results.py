"""The results of a serosurvey: which columns hold them, and how many of each kind a row has."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kermack import _vocabulary as words
from kermack._checks import Array
from kermack._errors import warn
from kermack.tables import records
from kermack.tables.advice import column_name, option
from kermack.tables.columns import counts_up
from kermack.tables.frame import Frame
from kermack.tables.numbers import is_number, parse

_POSITIVE, _NEGATIVE, _EQUIVOCAL = range(3)
# In this order, "% positive" is a prevalence and "number tested positive" no number of tests.
_ROLES = {
    "other": words.CONFIDENCE_HEADERS | words.NOT_DONE,
    "prevalence": words.PREVALENCE_HEADERS,
    "equivocal": words.EQUIVOCAL,
    "negative": words.NEGATIVE_HEADERS,
    "positive": words.POSITIVE_HEADERS,
    "tested": words.TESTED_HEADERS,
}
_ROLE_WORDS = {word for entries in _ROLES.values() for entry in entries for word in entry.split()} | {"of", "no", "num"}
_NUMBERING = words.CODE_HEADERS | _ROLES["other"] | {"sample number", "serial number", "subject number", "household"}
_WORDED = (
    (words.POSITIVE_RESULTS, _POSITIVE),
    (words.NEGATIVE_RESULTS, _NEGATIVE),
    (words.EQUIVOCAL_RESULTS, _EQUIVOCAL),
)
_MOST_DISTINCT = 10  # rows: in more, numbers of tests beside no more than one positive would repeat; arbitrary
_SHARE_NEGATIVE = "share negative"
_OF_ANTIBODIES = {"seroprevalence", "seroprev", "positivity", "seropositivity"}
_LACKING = words.NEGATIVE_HEADERS | {"seronegativity", "susceptibility", "susceptibles", "naive", "without"}
_ENDS_IN_MINUS = re.compile(r"\w-[\s(%)]*$")  # as in % IgG-
_EXACT = 1e-6  # people, by which a prevalence in full precision may miss a whole number; arbitrary


@lru_cache(maxsize=4096)
def _worded(text: str) -> int | None:
    spellings = (words.fold(text), *([] if is_number(text) else [words.phrase(text)]))
    return next((result for entries, result in _WORDED if any(x in entries for x in spellings)), None)


@lru_cache(maxsize=4096)
def result_of(text: str) -> int | None:
    """What a cell says of one person, if it says anything."""
    number, word = parse(text.replace(",", "."), "."), words.fold(text)
    if word in words.YES or (number == 1 and not re.search(r"[.,]000$|%", text)):
        return _POSITIVE
    return _NEGATIVE if word in words.NO or number == 0 else _worded(text)


def _role(header: str) -> str:
    if words.mentions(header, _NUMBERING):
        return "other"
    role = next((role for role, entries in _ROLES.items() if words.mentions(header, entries)), "")
    signed = {"+": "positive", "-": "negative"}.get(words.fold(header).rstrip(")")[-1:])  # as in IgG+
    return signed if signed and role in ("", "tested") else role


def _role_of(frame: Frame, k: int) -> str:
    return _role(frame.name(k)) or _role(records.header_of(frame, k))


@dataclass(frozen=True)
class Results:
    main: int  # the column of positives, prevalences or each person's result; or that of negatives if none is there
    role: str  # "positive", "negative", "prevalence", "share negative" or "result"
    tested: int | None = None  # beside results, how many people each row stands for
    negative: int | None = None
    equivocal: int | None = None

    @property
    def by_person(self) -> bool:
        return self.role == "result"

    @property
    def columns(self) -> list[int]:
        return [k for k in (self.main, self.tested, self.negative, self.equivocal) if k is not None]

    def described(self, frame: Frame) -> str:
        roles = {self.role: self.main, "tested": self.tested}
        roles |= {role: k for role, k in (("negative", self.negative), ("equivocal", self.equivocal)) if k is not None}
        return ", ".join(f"{records.listed(frame, [k])} as {role}" for role, k in roles.items() if k is not None)

    def read(self, frame: Frame, totals: Array) -> Array:
        """The positive, negative and equivocal people of each row: NaN where the file does not say."""

        def counts(k: int | None) -> Array:
            return np.full(len(totals), math.nan) if k is None else records.numbers_in(frame, frame.column(k))

        tested, negative = counts(self.tested), counts(self.negative)
        if self.by_person:
            return _each_person(frame, self.main, totals) * (1 if self.tested is None else tested[:, None])
        doubtful = np.zeros(len(totals)) if self.equivocal is None else counts(self.equivocal)
        is_share, of_negatives = (
            self.role in ("prevalence", _SHARE_NEGATIVE),
            self.role in ("negative", _SHARE_NEGATIVE),
        )
        main = _from_prevalence(frame, self.main, tested, totals) if is_share else counts(self.main)
        for k in np.flatnonzero(main > tested)[:1]:
            name = "negatives" if of_negatives else "positives"
            problem = f"there are more {name} than tests: {main[k]:,.0f} of {tested[k]:,.0f}"
            raise frame.error(
                f"{problem}. Correct the row, or name the columns with column= and tested=", frame.rows[k][self.main]
            )
        rest = tested - main - doubtful
        for k in np.flatnonzero(
            (rest < 0) & np.isnan(negative) | (abs(rest - negative) > 0) & (main + negative != tested)
        )[:1]:
            parts = " + ".join(f"{x[k]:,.0f}" for x in (main, negative, doubtful) if x[k] > 0) or "0"
            raise frame.error(
                f"the results add up to {parts}, but {tested[k]:,.0f} were tested. Correct the row, or put any others "
                "in a column with the header equivocal",
                frame.rows[k][self.main],
            )
        rest = np.where(np.isnan(negative), rest, negative)
        return np.column_stack([rest, main, doubtful] if of_negatives else [main, rest, doubtful])


def find_results(frame: Frame, column: object, tested: object, ages: Collection[int]) -> Results:
    given = None if tested is None else frame.find(tested)
    free = [k for k in range(frame.width) if k not in ages and k != given and not records.holds_labels(frame, k)]
    roles = {k: _role_of(frame, k) for k in free}
    main = _main_column(frame, roles, given) if column is None else frame.find(column)
    if main in ages or main == given:
        raise frame.error(f"{records.listed(frame, [main])} cannot hold the results too: choose another with column=")
    role = _role_of(frame, main)

    def beside(wanted: str) -> int | None:
        found = [k for k in free if roles[k] == wanted and k != main and any(map(is_number, frame.texts(k)))]
        alike = [k for k in found if _subject(frame, k) == _subject(frame, main)]
        shared = [k for k in found if not _subject(frame, k)]
        alone = sum(other == role for other in roles.values()) <= 1
        found = alike or (found if alone else shared if wanted == "tested" else [])
        if len(found) > 1 and wanted == "tested":
            raise frame.error(f"several columns could hold the number tested: {records.choose(frame, 'tested', found)}")
        if len(found) > 1:
            raise frame.error(f"several columns hold {wanted} results: {records.listed(frame, found)}. Keep one")
        return found[0] if found else None

    tests = beside("tested") if given is None else given
    if given is None and tests is not None and _holds_results(frame, main):
        tests = _as_frequencies(frame, tests, main, asked=column is not None)
    texts = {text for text in frame.texts(main) if not records.is_blank(text)}
    named = role not in ("positive", "negative") and words.mentions(frame.name(main), words.RESULT_HEADERS)
    if _holds_results(frame, main) and (not any(map(is_number, texts)) or (named and role != "prevalence")):
        return Results(main, "result", tests)
    negative = None if role == "negative" else beside("negative")
    if tests is None and (negative is None or role == "prevalence"):
        if _holds_results(frame, main) and role != "prevalence":
            return Results(main, "result")
        others = [k for k in free if k != main and any(map(is_number, frame.texts(k)))]
        advice = records.choose(frame, "tested", others) if others else "add one with the header tested"
        raise frame.error(
            f"{records.listed(frame, [main])} holds other values than results such as 0 and 1, so a column must say "
            f"how many were tested: {advice}"
        )
    is_share = role == "prevalence" or any("%" in text for text in texts)
    if is_share and _is_of_negatives(frame, main, asked=column is not None):
        return Results(main, _SHARE_NEGATIVE, tests, None, beside("equivocal"))
    role = "prevalence" if is_share else role
    return Results(
        main, role if role in ("prevalence", "negative") else "positive", tests, negative, beside("equivocal")
    )


def _is_of_negatives(frame: Frame, k: int, *, asked: bool) -> bool:
    """Whether a share is that of the negatives. In "prevalence, HIV negative" the word may only say who was tested."""
    if _role_of(frame, k) == "negative":
        return True
    header = records.header_of(frame, k)
    named = words.mentions(header, _LACKING)
    if words.mentions(words.phrase(header).replace(named, ""), words.POSITIVE_HEADERS | _OF_ANTIBODIES):
        return False
    if not named and not _ENDS_IN_MINUS.search(words.fold(header)):
        if words.mentions(header, words.EQUIVOCAL):
            raise frame.error(f"{records.listed(frame, [k])} is no share of positives: add a column with their number")
        return False
    if _subject(frame, k) - words.RESULT_HEADERS and not asked:
        warn(
            f"{frame.path}: {records.listed(frame, [k])} is read as the share who test negative. Give "
            f"{option('column', column_name(frame, k))} to confirm it, or else head it prevalence"
        )
    return True


def _as_frequencies(frame: Frame, k: int, results: int, *, asked: bool) -> int | None:
    """Beside each person's result, "number" may number the people and "n_doses" counts something else."""
    texts = frame.texts(k)
    numbering = len(set(texts)) == len(texts) > _MOST_DISTINCT or (len(texts) > 2 and counts_up(frame.column(k)))
    if not numbering and _subject(frame, k) <= _subject(frame, results):
        return k
    if not asked:
        warn(
            f"{frame.path}: each row is read as one person. If {records.listed(frame, [k])} is the number tested, give "
            f"{option('tested', column_name(frame, k))}; if not, {option('column', column_name(frame, results))}"
        )
    return None


def _subject(frame: Frame, k: int) -> set[str]:
    """What a header says beside its role, such as the sex or the disease."""
    return set(words.phrase(records.header_of(frame, k)).split()) - _ROLE_WORDS


def _holds_results(frame: Frame, k: int) -> bool:
    """Whether nearly all of the column is each person's result, so that the rest are mistakes."""
    texts = [text for text in frame.texts(k) if not records.is_blank(text)]
    known = sum(result_of(text) is not None for text in texts)
    numbers = sum(is_number(text) and result_of(text) is None for text in texts)
    return 2 * known > len(texts) and 10 * numbers <= known


def _main_column(frame: Frame, roles: dict[int, str], tested: int | None) -> int:
    by_role = {role: [k for k in roles if roles[k] == role] for role in _ROLES}
    results = [k for k in roles if roles[k] in ("", "positive", "negative") and _holds_results(frame, k)]
    counted = tested is not None or by_role["tested"] or (by_role["positive"] and by_role["negative"])
    found = (by_role["positive"] or by_role["negative"] or by_role["prevalence"]) if counted else []
    found = found or sorted({*results, *by_role["positive"]}) or by_role["prevalence"]
    unexplained = [k for k in roles if roles[k] != "tested"]
    if len(found) == 1:
        k = found[0]
        named = roles[k] or words.mentions(frame.name(k), words.RESULT_HEADERS)
        if named or any(_worded(text) is not None for text in frame.texts(k)) or (unexplained == [k] and not counted):
            return k
    if len(found) > 1:
        raise frame.error(f"several columns hold results: {records.choose(frame, 'column', found)}")
    if not unexplained:
        raise frame.error("there is no column of positives or results: add one, or name it with column=")
    advice = records.choose(frame, "column", [*found, *(k for k in unexplained if k not in found)])
    raise frame.error(f"no header names the positives or the results: {advice}")


def _each_person(frame: Frame, k: int, totals: Array) -> Array:
    texts = frame.texts(k)
    signs = "+" in texts  # beside which a dash is a result, and no blank
    inverted = _role_of(frame, k) == "negative"
    counts = np.full((len(texts), 3), math.nan)
    rows: dict[str, Sequence[float]] = {}
    for row in np.flatnonzero(~totals).tolist():
        text = texts[row]
        if text not in rows:
            result = _NEGATIVE if signs and words.fold(text) == "-" else result_of(text)
            if result is None and not records.is_blank(text):
                raise frame.error(
                    f"{text[:40]!r} is not a result. Write 1 or 0, pos or neg, or equivocal, or leave the cell blank",
                    frame.rows[row][k],
                )
            if inverted and result is not None and _worded(text) is None:
                result = _POSITIVE + _NEGATIVE - result
            rows[text] = [math.nan if result is None else float(result == j) for j in range(3)]
        counts[row] = rows[text]
    return counts


def _from_prevalence(frame: Frame, k: int, tested: Array, totals: Array) -> Array:
    """The positives, if each prevalence is a whole number of its tests, or rounded from only one such number."""
    cells = frame.column(k)
    shares = records.numbers_in(frame, cells, counts=False)
    marked = any("%" in cell.text for cell in cells)  # and so divided already
    stated = words.RATE_UNITS.get(words.mentions(records.header_of(frame, k), words.RATE_UNITS))
    largest = np.nanmax(shares, initial=0)
    formatted = frame.separator == "xlsx" and largest <= 1  # a workbook stores 45% as 0.45
    scale = 1.0 if marked or formatted else stated or (0.01 if largest > 1 else 1.0)
    shares = scale * shares
    # A spreadsheet drops the zeros at the end of a number, so the longest shows how all were rounded.
    places = max((len(f"{x:.10f}".rstrip("0").partition(".")[2]) for x in shares[~np.isnan(shares)]), default=0)
    slack = 0.5 * 10.0 ** -max(places, 2) * tested
    people = shares * tested
    miss = np.abs(people - people.round())
    bad = (miss > _EXACT) & ((miss > slack + _EXACT) | (miss + slack >= 1))
    for row in np.flatnonzero(bad & ~totals)[:1]:
        raise frame.error(
            f"a prevalence of {shares[row]:.6g} among {tested[row]:,.0f} tested is {people[row]:.6g} people, which "
            "fixes no whole number. It may be weighted, or rounded too far: add a column with the number positive",
            cells[row],
        )
    return np.where(bad, math.nan, people.round())
