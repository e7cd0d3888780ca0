"""Long loops say how far they are, to whoever listens."""

import builtins
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

listener: ContextVar[Callable[[int, int], None] | None] = ContextVar("listener", default=None)

_REDRAW = 0.25  # seconds between messages to a notebook; arbitrary
_WIDTH = 30  # characters; arbitrary


def chunks(count: int, size: int) -> Iterator[tuple[int, int]]:
    """Ranges that cover 0..count. Compiled code hears no Ctrl-C, so it runs one at a time."""
    report = listener.get()
    for start in range(0, count, size):
        yield start, min(start + size, count)
        if report:
            report(min(start + size, count), count)


@contextmanager
def bar(label: str, show: bool | None = None) -> Iterator[Callable[[int, int], None]]:
    """A function of (done, total) that draws a bar on stderr; by default only if that is a terminal or a notebook."""
    if show is not False and _in_notebook():
        with _text_bar(label, transient=show is None) as draw:
            yield draw
        return
    if not (sys.stderr and sys.stderr.isatty() if show is None else show):
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, force_jupyter=False)
    with Progress(console=console, transient=show is None, redirect_stdout=False) as progress:
        task = progress.add_task(label, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)


def _in_notebook() -> bool:
    """IPython has a kernel under Jupyter, Colab and their like, and none in a terminal."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None) or getattr(builtins, "get_ipython", None)
    return get_ipython is not None and hasattr(get_ipython(), "kernel")


@contextmanager
def _text_bar(label: str, *, transient: bool) -> Iterator[Callable[[int, int], None]]:
    """A notebook obeys a carriage return, whereas Rich needs widgets there."""
    line, drawn_at = "", time.monotonic()

    def draw(done: int, total: int) -> None:
        nonlocal line, drawn_at
        if time.monotonic() - drawn_at >= _REDRAW or (done == total and not transient):
            line = f"{label} [{'#' * (_WIDTH * done // total):{_WIDTH}}] {100 * done // total:3}%"
            print("\r" + line, end="", file=sys.stderr, flush=True)
            drawn_at = time.monotonic()

    try:
        yield draw
    finally:
        if line:
            print("\r" + " " * len(line) + "\r" if transient else "\n", end="", file=sys.stderr, flush=True)
