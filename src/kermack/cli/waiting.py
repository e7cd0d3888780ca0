"""A sign of life while a command works: a bar on a terminal, and elsewhere one line if the wait is long."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar

from kermack import _progress

QUIET = "KERMACK_QUIET"  # the environment variable that turns off both
_PATIENCE = 1.5  # seconds: with Python's own start, just under two

_command: ContextVar[tuple[ExitStack, bool]] = ContextVar("command")


@contextmanager
def command(*, own_process: bool) -> Iterator[None]:
    """Whatever `start` shows ends with this at the latest. A program that calls the command never gets the line."""
    with ExitStack() as shown:
        shown.callback(_command.reset, _command.set((shown.enter_context(ExitStack()), own_process)))
        yield


def start() -> None:
    """Call it before the numerics are imported, which is most of the wait for a small model."""
    if (running := _command.get(None)) is None:
        return
    shown, own_process = running
    if os.environ.get(QUIET, "") not in ("", "0"):
        shown.enter_context(_progress.hidden())
    elif sys.stderr.isatty() and os.environ.get("TERM") not in ("dumb", "unknown"):  # those cannot redraw a line
        shown.enter_context(_progress.bar("loading"))
    elif own_process:
        timer = threading.Timer(_PATIENCE, _say_so)
        timer.daemon = True
        timer.start()
        shown.callback(timer.join)
        shown.callback(timer.cancel)


def stop() -> None:
    """Call it before anything is printed."""
    if running := _command.get(None):
        running[0].close()


def _say_so() -> None:
    with suppress(OSError, ValueError):  # a closed stderr must not cost the answer
        sys.stderr.write(f"kermack: {_progress.doing('working')}...\n")
        sys.stderr.flush()
