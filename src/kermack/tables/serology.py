"""Reading a serosurvey: counts by age or band, or a row for each person."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kermack import _vocabulary as words
from kermack._checks import Array
from kermack._errors import ModelError, choice, warn
from kermack.core.data import Serology
from kermack.tables import records
from kermack.tables.advice import column_name, option
from kermack.tables.frame import Frame, key, read_frame
from kermack.tables.numbers import is_number
from kermack.tables.pairs import Where
from kermack.tables.reading import Reading
from kermack.tables.sheet import Source
from kermack.tables.survey_ages import AGE_UNITS, age_columns, heads_ages, is_age, read_ages
from kermack.tables.survey_results import find_results, result_of

_SURVEY_HEADERS = words.DISEASE_HEADERS | words.YEAR_HEADERS | words.PLACE_HEADERS
_EQUIVOCAL = ("omit", "positive", "negative")


def read_serology(
    path: Source,
    column: str | int | None = None,
    *,
    tested: str | int | None = None,
    age: str | int | list[str | int] | None = None,
    where: Where = None,
    equivocal: str | None = None,
    age_unit: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Serology:
    """Read a serosurvey: positives with tests or negatives by age, or a row for each person. A blank is no result.

    The age "5" is exactly 5, and "1-4" is the band from 1 up to 5. Rows stay as they are, even if ages repeat.

    Args:
        path: A CSV, TSV, text or xlsx file (or an open one).
        column: The column of positives, prevalences or results, by its header or its number from 1.
        tested: The column of people tested, if there are several or its header is unusual.
        age: Likewise that of ages, or a list of the two that hold the limits of bands.
        where: The rows to keep, such as `{"year": 2020}`. A list keeps the rows of each value.
        equivocal: What equivocal results count as: "positive", "negative" or "omit". Unasked, they are omitted with a
            warning.
        age_unit: What bare ages are in: "years", "months", "weeks" or "days". They are converted to years.
        sheet, decimal, encoding: As for `read_contacts`.

    >>> from io import StringIO
    >>> read_serology(StringIO("age,positive,negative\\n1-4,4,17\\n5-9,31,10"))
    Serology(2 rows, ages 1 to 10; 35 of 62 positive)
    """
    return understand_serology(**locals()).value


def understand_serology(
    path: Source,
    column: str | int | None = None,
    *,
    tested: str | int | None = None,
    age: str | int | list[str | int] | None = None,
    where: Where = None,
    equivocal: str | None = None,
    age_unit: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Reading[Serology]:
    """As `read_serology`, with what was understood of the file."""
    for name, given, known in (("equivocal", equivocal, _EQUIVOCAL), ("age_unit", age_unit, AGE_UNITS)):
        if given is not None:
            choice(f"value of {name}", given, known)
    body = partial(records.find_records, heads_keys=heads_ages, is_key=is_age, is_value=_is_value)
    frame, notes = records.kept_by(read_frame(path, sheet, encoding, decimal, body), where)
    ages, about_age = age_columns(frame, age)
    results = find_results(frame, column, tested, about_age)
    others = sorted(set(range(frame.width)).difference(about_age, results.columns))
    labels = [*ages, *(k for k in others if records.holds_labels(frame, k) or not any(map(is_number, frame.texts(k))))]

    counts = results.read(frame, records.total_rows(frame, labels)[0])
    kept, checked = records.check_totals(frame, labels, counts)
    notes += checked
    if (blank := kept & np.isnan(counts).any(axis=1)).any():
        notes.append(f"{records.rows_at(frame, blank)}: no result, and left out")
        if (partial_rows := blank & (np.nansum(counts, axis=1) > 0)).any() or not results.by_person:
            where_from = records.rows_at(frame, partial_rows if results.by_person else blank)
            warn(f"{frame.path}, {where_from}: a count is missing, so the row is left out. Write 0 if there were none")
    kept &= ~blank
    if (ageless := kept & [records.is_blank(text) for text in frame.texts(ages[0])]).any():
        people = f"{counts[ageless].sum():,.0f}"
        warn(f"{frame.path}, {records.rows_at(frame, ageless)}: {people} tested have no age, and are left out")
    kept &= ~ageless

    positive, negative, doubtful = counts.T
    if number := doubtful[kept].sum():
        fate = "left out" if equivocal in (None, "omit") else f"counted as {equivocal}"
        notes.append(f"{number:,.0f} of the results are equivocal, and {fate}")
        if equivocal is None:
            warn(
                f"{frame.path}, {records.rows_at(frame, kept & (doubtful > 0))}: {notes[-1]}. Give "
                'equivocal="positive" or equivocal="negative" to count them, or equivocal="omit" to confirm it'
            )
    positive = positive + doubtful * (equivocal == "positive")
    tests = positive + negative + doubtful * (equivocal == "negative")
    kept &= (tests > 0) | (not results.by_person)
    if not tests[kept].any():
        raise frame.error("no row has both an age and a result")
    used = records.only(frame, kept)
    lower, upper, on_ages = read_ages(used, ages, age_unit)
    chosen = {key(name) for name in where or ()}
    free = [k for k in others if not chosen & {key(frame.name(k)), str(k + 1)}]
    _question_mixture(used, free, lower, by_person=results.by_person)
    try:
        sera = Serology(lower, positive[kept], tests[kept], upper)
    except ModelError as error:
        raise frame.error(str(error)) from None
    notes += [*on_ages, *records.unused(frame, {*ages, *results.columns})]
    taken = f"{results.described(frame)}; ages from {records.listed(frame, ages)}"
    return Reading(sera, frame.path, taken, notes=tuple(notes), passed_over=frame.passed_over)


def _question_mixture(frame: Frame, columns: Sequence[int], ages: Array, *, by_person: bool) -> None:
    """Ages that repeat by sex are one survey. Those that repeat by disease, year or place may be several."""
    for k in columns if len(set(ages)) < len(ages) else ():
        kinds = words.DISEASE_HEADERS if by_person else _SURVEY_HEADERS
        values = list(dict.fromkeys(frame.texts(k))) if words.is_one_of(frame.name(k), kinds) else []
        if 1 < len(values) < len(ages):
            name = str(column_name(frame, k))
            warn(
                f"{frame.path}: the rows of each {frame.name(k)} are read as one survey. Choose one, as with "
                f"{option('where', {name: values[0]})}, or list there all that belong together"
            )
            return


def _is_value(text: str) -> bool:
    return is_number(text) or result_of(text) is not None
