"""Which side of a contact matrix a name stands for: the participant, who has the contacts, or the contact."""

from typing import Any, Literal

from kermack import _vocabulary as words
from kermack._errors import warn

Side = Literal["participant", "contact"] | None

_NEUTRAL = frozenset(
    word for entry in words.AGE_HEADERS | words.GROUP_HEADERS | words.YEARS | words.LINKS for word in entry.split()
)


def side_mentioned(text: str) -> Side:
    """The one side that a text speaks of."""
    found = set(words.phrase(text).split())
    participant, contact = bool(found & words.PARTICIPANT), bool(found & (words.CONTACT | words.CONTACTS))
    if participant == contact:
        return None
    return "participant" if participant else "contact"


def side_named(text: str) -> Side:
    """The side that a text is the name of. "Age of contact" is such a name, and "Contact matrix" is none."""
    rest = set(words.phrase(text).split()) - _NEUTRAL
    if rest and rest <= words.PARTICIPANT:
        return "participant"
    counted = words.is_one_of(text, words.CONTACTS)  # "contacts" alone says what the numbers are
    return "contact" if rest and rest <= words.CONTACT | words.CONTACTS and not counted else None


def participants_in_rows(name: str, given: Any) -> Any:
    """A DataFrame, turned if its axes say that the participants are in the columns.

    `frame.T` takes the names with it, so it is not turned again. There is a warning all the same, because a
    program may have turned the numbers alone, or may turn the result.
    """
    index, columns = (str(getattr(getattr(given, axis, None), "name", "")) for axis in ("index", "columns"))
    sides = side_named(index), side_named(columns)
    if sides == ("contact", "participant"):
        warn(
            f"{name} has {index!r} in its rows and {columns!r} in its columns, so it is turned to have the "
            "participants in its rows. Pass its .T to say so, or correct the names if they are wrong"
        )
        return given.T
    if sides in (("contact", None), (None, "participant")):
        warn(
            f"by the name {index if sides[0] else columns!r}, {name} may have the participants in its columns. "
            "If so, pass its .T; if not, correct the name"
        )
    return given
