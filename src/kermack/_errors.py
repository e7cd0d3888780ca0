"""The two ways in which kermack fails, and the one in which it warns."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MOST_NAMES, _MOST_CHARACTERS = 30, 100  # these keep a message short; arbitrary
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class ModelError(ValueError):
    """The input is wrong. The message names the argument, its value and the remedy."""


class ConvergenceError(RuntimeError):
    """The accuracy asked for was not reached. The message says what was, and what to try."""


class ModelWarning(UserWarning):
    """The answer stands, but something about the input deserves a look."""


def warn(message: str) -> None:
    """Issue a `ModelWarning` that points at the caller's own line."""
    if (messages := _collected.get()) is not None:
        if message not in messages:
            messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("kermack.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather the warnings in a list. Unlike `warnings.catch_warnings`, it is safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def unknown(what: str, given: object, known: Iterable[str]) -> ModelError:
    """The error for a name that is not one of `known`, with the nearest as a suggestion."""
    names = list(known)
    lowered = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(given)[:100].lower(), lowered, n=1)
    hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
    shown = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        shown += ", ..."
    return ModelError(f"unknown {what} {repr(given)[:_MOST_CHARACTERS]}.{hint} Known: {shown or 'none'}.")


def choice(what: str, given: object, known: Collection[str]) -> str:
    """`given`, if it is one of the `known` names."""
    if not isinstance(given, str) or given not in known:
        raise unknown(what, given, known)
    return given
