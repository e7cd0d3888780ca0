"""Reading a rate for each age class, from rates, chances of dying or survivors."""

import math

import numpy as np

from kermack import _checks as check
from kermack import _vocabulary as words
from kermack._checks import Array
from kermack._errors import choice
from kermack.kernels.steps import Steps
from kermack.tables.ages import age_classes
from kermack.tables.columns import note_age_unit
from kermack.tables.frame import read_frame
from kermack.tables.numbers import is_number
from kermack.tables.pairs import Columns, Pairs, Sought, Where, find_pairs
from kermack.tables.quantities import QUANTITIES, question_shape, question_size, rank_as_rates, stated_quantity
from kermack.tables.reading import Reading
from kermack.tables.sheet import Source
from kermack.tables.totals import without_totals
from kermack.tables.units import scaled, stated_unit

# Whole numbers are more likely deaths or people than rates.
_RATES = Sought(words.AGE_HEADERS | words.GROUP_HEADERS, {"x"}, rank_as_rates, plausible=lambda x: any(x != x.round()))


def read_rates(
    path: Source,
    column: Columns = None,
    *,
    last_age: float | None = None,
    where: Where = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    factor: float | None = None,
    quantity: str | None = None,
) -> Steps:
    """Read a rate for each age class, such as a life table's death rates.

    Args:
        path: A CSV, TSV, text or xlsx file. Its ages are classes such as "15-19", or their lower limits.
        column: The column of rates, if there are several: its header, or its number from 1. A list is added up.
        last_age: Where the last class ends; classes from this age on are dropped. A table from age 0 may leave it open.
        factor: Multiplies the file's values, before any conversion: 0.001 for values per 1000.
        quantity: "rate", "chance" or "survivors", for a file that does not say, or says wrongly. A chance q of dying
            within a class becomes the rate -log(1 - q) / width.
        where, sheet, decimal, encoding: As for `read_contacts`.

    >>> from io import StringIO
    >>> read_rates(StringIO("age,births\\n15-24,0.04\\n25-44,0.06"))([10, 20, 30]).tolist()
    [0.0, 0.04, 0.06]
    """
    return understand_rates(
        path,
        column,
        last_age=last_age,
        where=where,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
        factor=factor,
        quantity=quantity,
    ).value


def understand_rates(
    path: Source,
    column: Columns = None,
    *,
    last_age: float | None = None,
    where: Where = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    factor: float | None = None,
    quantity: str | None = None,
) -> Reading[Steps]:
    """As `read_rates`, with what was understood of the file."""
    frame = read_frame(path, sheet, encoding, decimal)
    pairs, edges = _by_age(without_totals(find_pairs(frame, column, where, _RATES), counts=False))
    kind = stated_quantity(pairs, edges) if quantity is None else choice("quantity", quantity, QUANTITIES)
    end = _end(pairs, edges, last_age)
    count = int(np.sum(edges[:-1] < end))
    if kind == "survivors" and count == len(pairs.labels):
        raise frame.error(f"survivors give no rate for the last class. {_drop_from(edges[-2])}", pairs.cells[-1])
    if count < len(pairs.labels):
        pairs = pairs.noting(f"last_age= drops the classes from {pairs.labels[count].text!r} on")
    # A class keeps its own width, even if `last_age` cuts it short.
    widths = np.diff(np.where(np.isinf(edges), end, edges))[:count]
    pairs = pairs.only(range(count + (kind == "survivors")))
    _require_top_values(pairs, edges)
    if kind == "survivors" and factor not in (None, 1):
        raise frame.error("the rates come from ratios of survivors, so a factor would have no effect: remove it")
    if kind == "chance" and factor is None and (unit := stated_unit(frame, pairs.unit_texts, words.RATE_UNITS)):
        raise frame.error(f"the file says {unit[0]!r}, so its chances give no rates until you give factor={unit[1]:g}")
    multiplier, notes = scaled(frame, pairs.unit_texts, 1 if kind == "survivors" else factor, words.RATE_UNITS)
    values = pairs.values()
    if kind == "chance":
        rates = _from_chances(pairs, multiplier * values, edges, widths)
        notes += ("the values are chances of dying q, and the rates are -log(1 - q) / width",)
    elif kind == "survivors":
        rates = _from_survivors(pairs, values, edges, widths)
        notes = ("the values are survivors l, and the rates are log(l / next l) / width",)
    else:
        rates = multiplier * values
        if quantity is None:
            question_shape(pairs, values, edges)
        if not notes:
            notes = question_size(pairs, values, np.append(edges[:count], end))
    return pairs.noting(*notes).reading(Steps([*edges[:count], end], rates))


def _by_age(pairs: Pairs) -> tuple[Pairs, Array]:
    """The rows from the youngest to the oldest, and their edges."""
    found = age_classes(pairs.frame, pairs.labels)
    if found is None:
        raise pairs.frame.error("there is no column of ages, such as 0, 1, 5 or 15-19, 20-24")
    note_age_unit(pairs.frame, pairs.header)
    return pairs.only(found[0]), found[1]


def _end(pairs: Pairs, edges: Array, last_age: float | None) -> float:
    if last_age is not None:
        return check.limit("last_age", last_age, edges[0])
    if edges[0] > 0 and is_number(pairs.labels[-1].text):
        raise pairs.frame.error(f"the last class begins at age {edges[-2]:g}: {_end_it(edges)}", pairs.labels[-1])
    return float(edges[-1])


def _end_it(edges: Array) -> str:
    width = edges[-2] - edges[-3] if len(edges) > 2 else 1
    return f"say where it ends, for example with last_age={edges[-2] + width:g}"


def _drop_from(age: float) -> str:
    return f"Give last_age={age:g} to drop the classes from that age on, and end the model there: the table has no more"


def _require_top_values(pairs: Pairs, edges: Array) -> None:
    """Life tables leave out the rates of ages that nobody has reached."""
    missing = [k for k in range(len(pairs.labels)) if not pairs.has_value(k)]
    if missing and 2 * missing[0] >= len(pairs.labels):
        cell = next(column[missing[0]] for column in pairs.columns if not is_number(column[missing[0]].text))
        if words.fold(cell.text) in words.MISSING_MARKS:
            pairs.frame.numbers([cell], if_missing=_drop_from(edges[missing[0]]))


def _from_chances(pairs: Pairs, chances: Array, edges: Array, widths: Array) -> Array:
    """The constant rate under which a share q dies within the class."""
    for k in np.flatnonzero(chances > 1)[:1]:
        size = next((size for size in (1e3, 1e5) if chances.max() <= size), chances.max())
        raise pairs.frame.error(
            f"a chance of dying cannot be {chances[k]:g}. If the values are per {size:g}, give factor={1 / size:g}",
            pairs.cells[k],
        )
    for k in np.flatnonzero(chances == 1)[:1]:
        advice = f" {_drop_from(edges[k])}" if k else ""
        raise pairs.frame.error(f"a chance of dying of 1 gives no rate.{advice}", pairs.cells[k])
    if math.isinf(widths[-1]):
        raise pairs.frame.error(f"a chance of dying in an open class gives no rate: {_end_it(edges)}", pairs.labels[-1])
    return np.asarray(-np.log1p(-chances) / widths)


def _from_survivors(pairs: Pairs, alive: Array, edges: Array, widths: Array) -> Array:
    """The constant rate that leaves the survivors of the next class."""
    for k in np.flatnonzero(np.diff(alive) > 0)[:1]:
        raise pairs.frame.error("survivors cannot grow in number, so these are not survivors", pairs.cells[k + 1])
    for k in np.flatnonzero(alive == 0)[:1]:
        advice = f" {_drop_from(edges[k - 1])}" if k > 1 else ""
        raise pairs.frame.error(f"nobody survives to age {edges[k]:g}, which gives no rate.{advice}", pairs.cells[k])
    return np.asarray(np.log(alive[:-1] / alive[1:]) / widths)
