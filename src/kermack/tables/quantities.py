"""Whether a column by age holds rates, chances of dying or survivors: by what the file says, or by how it looks."""

import math
import re

import numpy as np

from kermack import _vocabulary as words
from kermack._checks import Array
from kermack._errors import warn
from kermack.tables.advice import column_name, option
from kermack.tables.pairs import Pairs

QUANTITIES = ("rate", "chance", "survivors")
_KINDS = {
    "chance": words.CHANCE_HEADERS,
    "other": words.OTHER_LIFE_TABLE_HEADERS,
    "survivors": words.SURVIVOR_HEADERS,
    "rate": words.RATE_HEADERS | words.BIRTH_HEADERS,
}
_SYMBOL = re.compile(r"[n15]?[a-z] ?x( n)?")  # such as qx, nMx and l(x)
_PERSON_YEARS = re.compile(r"\bn?L[_(]?x")  # only its capital tells Lx from lx
_FIRST_BIRTHS, _LAST_BIRTHS = (10, 20), (40, 60)  # ages between which a table of births begins, and ends
_OLD = 80  # an age below which no population dies at a rate above 1 a year
_SHARES_ROUNDING = 0.002  # relative: it allows for shares rounded to a tenth of a per cent


def _kind(text: str) -> str:
    """One of `_KINDS`, or "". A leading symbol outweighs the words that explain it."""
    if text in words.PLACES_LIKE_SYMBOLS:
        return ""
    if _PERSON_YEARS.search(text):
        return "other"
    first = words.phrase(text.lower()).partition(" ")[0]
    for kind, entries in _KINDS.items():
        if words.is_one_of(text, entries) or (_SYMBOL.fullmatch(first) and first in entries and first != "ex"):
            return kind
    mentioned = {kind: words.mentions(text, entries) for kind, entries in _KINDS.items()}
    return next((kind for kind, found in mentioned.items() if found not in ("", "ex", "ax")), "")


def rank_as_rates(header: str) -> int:
    if words.is_one_of(header, words.UNROUNDED_HEADERS):
        return 3
    if words.is_one_of(header, words.VALUE_HEADERS | words.RATE_HEADERS | {"asfr"}):
        return 2
    return int(_kind(header) == "chance")


def stated_quantity(pairs: Pairs, edges: Array) -> str:
    """Either "rate" or "chance". Any other column of a life table is refused."""
    frame = pairs.frame
    text, kind = next(((text, kind) for text in pairs.headings if (kind := _kind(text))), ("", ""))
    if kind in ("rate", "chance"):
        return kind
    if kind:
        usable = [k for k in range(frame.width) if _kind(frame.name(k)) in ("rate", "chance")]
        if usable:
            advice = f"Give {option('column', column_name(frame, usable[0]))}"
        elif kind == "survivors":
            advice = f'Give quantity="survivors" and last_age={edges[-2]:g} to turn survivors into rates'
        else:
            advice = "Take the life table's death rates (mx) or chances of dying (qx)"
        raise frame.error(f'{text[:60]!r} is no rate. {advice}. (If the header is wrong, quantity="rate" overrules it)')
    # A title may speak of other columns too, so it gives no more than a warning.
    titles = {_kind(text): text for text in frame.captions}
    for kind in [] if "rate" in titles else [kind for kind in _KINDS if kind in titles][:1]:
        advice = "" if kind == "other" else f'give quantity="{kind}" to convert them, or '
        warn(f'{frame.path} says {titles[kind][:80]!r}, but its values are read as rates: {advice}say quantity="rate"')
    return "rate"


def question_shape(pairs: Pairs, values: Array, edges: Array) -> None:
    """Warn of rates from birth that look like another column of a life table."""
    if edges[0] > 0 or len(values) < 3:
        return
    if values[-1] == 1 and np.all(values[:-1] < 1):
        kind, look = "chance", "end in exactly 1, as chances of dying do"
    elif values[0] in (1, 1e2, 1e3, 1e4, 1e5, 1e6) and np.all(np.diff(values) <= 0) and values[0] > values[1]:
        kind, look = "survivors", f"fall from exactly {values[0]:g}, as survivors do"
    else:
        return
    warn(
        f'{pairs.frame.path}: the values are read as rates, but they {look}. If so, give quantity="{kind}" and '
        f'last_age={edges[len(values) - 1]:g}; if not, quantity="rate"'
    )


def question_size(pairs: Pairs, values: Array, edges: Array) -> tuple[str, ...]:
    """Warn of births or deaths at a rate above 1 a year. Shares in per cent get a note."""
    fertile = _FIRST_BIRTHS[0] <= edges[0] <= _FIRST_BIRTHS[1] and _LAST_BIRTHS[0] <= edges[-1] <= _LAST_BIRTHS[1]
    births = fertile or any(words.mentions(text, words.BIRTH_HEADERS) for text in pairs.headings)
    deaths = edges[0] == 0 and edges[-1] > edges[-2] >= _OLD
    high = np.flatnonzero((values > 1) & (births or (deaths & (edges[1:] <= _OLD))))
    if not len(high):
        return ()
    if births and math.isclose(values.sum(), 100, rel_tol=_SHARES_ROUNDING):
        return ("the values add up to 100, so they look like shares in per cent, which need a factor to be rates",)
    warn(
        f"{pairs.frame.path}, row {pairs.cells[high[0]].row}: {values[high[0]]:g} a year is too high for a rate of "
        f"{'births' if births else 'deaths'}. If it is per 1000, give factor=0.001; if it is meant, factor=1"
    )
    return ()
