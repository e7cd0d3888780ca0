"""The unit that a file states for its values. It is pointed out, and never applied unasked."""

import re
from collections.abc import Iterable

from kermack import _checks as check
from kermack._errors import warn
from kermack.tables.frame import Frame

_UNITS = {r"per 1[ ,.]?000\b": 1e-3, r"\bthousands\b": 1e3}


def scaled(frame: Frame, header_texts: Iterable[str], factor: float | None) -> tuple[float, tuple[str, ...]]:
    """The multiplier of the values, and notes on it. A stated unit is warned of, unless `factor` is given."""
    if factor is not None:
        multiplier = check.number("factor", factor)
        return multiplier, (f"multiplied by {multiplier:g}",)
    for text in (*header_texts, *frame.captions):
        for pattern, size in _UNITS.items():
            if re.search(pattern, text):
                warn(f"{frame.path} says {text!r}: give factor={size:g} to convert, or factor=1 to keep the values")
                return 1.0, (f"the file says {text!r}, which is not applied",)
    return 1.0, ()
