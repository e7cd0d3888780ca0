"""What a square table says of its two sides: are the participants in its rows or in its columns?"""

import re
from collections.abc import Collection

from kermack import _vocabulary as words
from kermack._errors import warn
from kermack._sides import Side, side_mentioned, side_named
from kermack.tables.frame import Frame

Claims = dict[Side, str]  # the sides that an axis is said to be, each with the text that says so


def participants_in_columns(frame: Frame, value_columns: Collection[int], transpose: bool) -> tuple[bool, str]:
    """Whether to turn the matrix, and a sentence on how that is known.

    `transpose=True` and the file's own words state the same fact, so together they turn it once.
    The `value_columns` are counted as in the file.
    """
    if transpose:
        return True, "the participants are in the columns, by transpose=True"
    beside = [k for k, cell in enumerate(frame.rows[0]) if cell.column < min(value_columns)]
    rows, columns = _claims(frame, beside)
    halves = next((parts for k in beside if len(parts := re.split(r"[\\/]", frame.name(k))) == 2), ["", ""])

    against = rows.get("participant") or columns.get("contact")
    if (text := columns.get("participant")) and not against:
        return True, f"the participants are in the columns, as {text!r} says"
    if stacked := _names_in_corner(frame, beside):
        halves, against = stacked, None
    if list(map(side_named, halves)) == ["contact", "participant"] and not against:
        warn(
            f"{frame.path}: by its corner, the rows are {halves[0].strip()!r} and the columns {halves[1].strip()!r}, "
            "so the matrix is turned to have the participants in its rows. Say transpose=True to confirm it"
        )
        return True, "the participants are in the columns, as the corner says"
    if doubt := text or rows.get("contact") or _hint(frame, beside, bool(against)):
        warn(f"{frame.path}: by {doubt!r}, the rows may be the people contacted. If so, say transpose=True")
        return False, f"the participants are taken to be in the rows, though the file says {doubt!r}"
    if against or side_named(against := halves[0]) == "participant":
        return False, f"the participants are in the rows, as {against!r} says"
    return False, "the participants are taken to be in the rows: the file does not say"


def _names_in_corner(frame: Frame, beside: list[int]) -> list[str]:
    """pandas prints the name of the columns at the start of the header, and that of the rows alone beneath it."""
    first_row = frame.rows[0][0].row
    above = [row.text for row in frame.passed_over if row.row in (first_row - 2, first_row - 1)]
    if not above or side_named(above[-1]) != "contact" or not beside:
        return []
    return [above[-1], frame.name(beside[-1]) or (above[0].split() or [""])[0]]


def _claims(frame: Frame, beside: list[int]) -> tuple[Claims, Claims]:
    """What is said of the rows, and of the columns."""
    at_side = [frame.name(k) for k in beside]
    at_side += dict.fromkeys(row[k].text for row in frame.rows for k in beside[:-1])  # a name merged down the side
    rows = {side_named(text): text for text in at_side}
    columns: Claims = {}
    loose = list(frame.captions)
    for row in frame.above:
        corner = [row[k].text for k in beside]
        over = {cell.text for k, cell in enumerate(row) if k not in beside} - {"", *corner}
        columns |= {side_named(text): text for text in sorted(over)}
        if over:
            rows = {side_named(text): text for text in corner} | rows
        else:
            loose += corner
    for text in loose:
        # A name that stands by itself belongs to the columns if the rows have the other.
        if side_named(text) == "participant" and "contact" in rows:
            columns["participant"] = text
        for clause in re.split(r"[;,.|()]", text):
            of_rows, of_columns = (words.mentions(clause, axis) for axis in (words.ROWS, words.COLUMNS))
            if bool(of_rows) != bool(of_columns):
                (rows if of_rows else columns)[side_mentioned(clause)] = text
    return rows, columns


def _hint(frame: Frame, beside: list[int], settled: bool) -> str:
    """A text that suggests, without saying so, that the participants are in the columns."""
    if settled:
        return ""
    for k in beside:
        first, *rest = re.split(r"[\\/]", frame.name(k))
        if words.mentions(first, words.PARTICIPANT | words.PARTICIPANT_AXES):
            return ""
        of_age = words.mentions(first, words.AGE_HEADERS - words.CONTACT_AXES)  # "Alter" is German for age
        hints = words.CONTACT | (words.CONTACT_AXES - words.AGE_HEADERS if rest and not of_age else words.CONTACT_AXES)
        if (words.mentions(first, hints) and (rest or of_age)) or (rest and side_named(rest[0]) == "participant"):
            return frame.name(k)
    loose = (*frame.captions, *(cell.text for row in frame.above for cell in row))
    return next((text for text in loose if side_named(text) == "participant"), "")
