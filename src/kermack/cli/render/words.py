"""Numbers and units in sentences."""

from typing import Any

Rendered = tuple[list[str], dict[str, Any]]  # the lines to print, and the results for JSON


def per_time(time_unit: str) -> str:
    return f"per {time_unit.removesuffix('s') or 'unit time'}"


def duration(value: float, digits: int, time_unit: str) -> str:
    return f"{value:.{digits}g} {time_unit}".strip()


def people(count: float) -> str:
    """Millions are written out in whole people."""
    return f"{count:,.0f}" if 1e6 <= count < 1e15 else f"{count:,.7g}"


def per_cent(share: float) -> str:
    """With enough digits that a share short of 1 does not show as 100%."""
    digits = 3 if share < 0.999 else 8
    return f"{100 * share:.{digits}g}%"
