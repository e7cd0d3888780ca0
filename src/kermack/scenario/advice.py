"""The readers advise in Python, as in `where={"Sex": "Total"}`. This respells it for a scenario or the command."""

import ast
import json
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from kermack._errors import ModelError, collecting, warn

MOST_COLUMNS = 999  # on the command line a larger number is a header, such as a year
_OPTIONS = "column|where|sheet|decimal|encoding|edges|transpose|first_day|last_age|quantity|factor"
_OPTIONS += "|tested|age_unit|age|equivocal|time|dayfirst|gaps|repeats|cumulative|negative"
COLUMN_OPTIONS = ("column", "tested", "age", "time")
TWO_WAY = ("dayfirst", "cumulative")  # flags for which False is an answer, and not the default
_TEXT = r""" "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' """
_VALUE = rf""" {_TEXT} | \[(?:{_TEXT}|[^]"'])*\] | \{{(?:{_TEXT}|[^}}"'])*\}} | True | False
    | -?\d+(?:\.\d+)?(?:e[-+]?\d+)? """
_ADVICE = re.compile(rf"(?<![\w/\\.-])({_OPTIONS})=({_VALUE})?", re.X)

Spelling = Callable[[str, Any], str]  # of an option and its value, which is None if the advice gives none


def in_toml(option: str, value: Any) -> str:
    return f"{option} = ..." if value is None else f"{option} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(str(key))} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return "..." if value is ... else json.dumps(value, ensure_ascii=False)


def as_flags(option: str, value: Any) -> str:
    flag = "--" + option.replace("_", "-")
    if value is None or value is True:
        return flag
    if value is False:
        return f"--no-{option}" if option in TWO_WAY else f"no {flag}"
    if option == "edges" and isinstance(value, list):
        texts = [",".join(map(_toml, value))]
    elif isinstance(value, dict):
        texts = [f"{key}={_word(item)}" for key, item in value.items()]
    else:
        items = value if isinstance(value, list) else [value]
        texts = [
            f'"{x}"' if option in COLUMN_OPTIONS and isinstance(x, str) and is_position(x) else _word(x) for x in items
        ]
    # A bare point or comma would pass for the sentence's own.
    return " ".join(f"{flag} {repr(text) if text in ('.', ',') else shlex.quote(text)}" for text in texts)


def _word(value: Any) -> str:
    return "..." if value is ... else str(value)


def is_position(column: str) -> bool:
    """Whether the text after --column is the number of a column, and not its header."""
    return column.isdecimal() and float(column) <= MOST_COLUMNS


def respelt(message: str, spelling: Spelling) -> str:
    def respell(advice: re.Match[str]) -> str:
        try:
            return spelling(advice[1], ast.literal_eval(advice[2]) if advice[2] else None)
        except (ValueError, SyntaxError, TypeError):  # a pattern such as {header: value}, and no value to copy
            return advice[0]

    return _ADVICE.sub(respell, message)


@contextmanager
def advising(spelling: Spelling) -> Iterator[None]:
    """Respell the advice in the errors and warnings of a reader."""
    try:
        with collecting() as messages:
            yield
    except ModelError as error:
        raise ModelError(respelt(str(error), spelling)) from None
    finally:
        for message in messages:
            warn(respelt(message, spelling))
