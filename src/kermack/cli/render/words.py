"""Numbers and units in sentences."""

from typing import Any

Rendered = tuple[list[str], dict[str, Any]]  # the lines to print, and the results for JSON

_SHORTER = {"year": (365.25, "days"), "month": (365.25 / 12, "days"), "week": (7, "days"), "day": (24, "hours")}
_CONVERTED_DIGITS = 3  # a model's year may have 365 days, so a fourth digit could be wrong


def per_time(time_unit: str) -> str:
    return f"per {time_unit.removesuffix('s') or 'unit time'}"


def duration(value: float, digits: int, time_unit: str) -> str:
    return f"{value:.{digits}g} {time_unit}".strip()


def time_span(value: float, digits: int, time_unit: str) -> str:
    """A length of time as people say it: less than one year is given in days."""
    shorter = _SHORTER.get(time_unit.lower().removesuffix("s"))
    if value >= 1 or not shorter:
        return duration(value, digits, time_unit)
    return time_span(value * shorter[0], _CONVERTED_DIGITS, shorter[1])


def people(count: float) -> str:
    """Millions are written out in whole people."""
    return f"{count:,.0f}" if 1e6 <= count < 1e15 else f"{count:,.7g}"


def per_cent(share: float) -> str:
    """With enough digits that a share short of 1 does not show as 100%."""
    digits = 3 if share < 0.999 else 8
    return f"{100 * share:.{digits}g}%"
