"""The signs of life while a command works."""

import io
import sys
import threading

import pytest

from kermack import _progress
from kermack.cli import main, session, waiting
from kermack.numerics.jit import compiled


class Stream(io.StringIO):
    """A stderr on which a test can wait for some words."""

    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.changed = terminal, threading.Condition()

    def isatty(self):
        return self.terminal

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def wait_for(self, words):
        with self.changed:
            assert self.changed.wait_for(lambda: words in self.getvalue(), timeout=60)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delenv(waiting.QUIET)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(waiting, "_PATIENCE", 0)
    monkeypatch.setattr(sys, "argv", ["kermack", "r0", "sars", "--json"])


def before_loading(monkeypatch, action):
    load = session._load
    monkeypatch.setattr(session, "_load", lambda *arguments: (action(), load(*arguments))[1])


def test_off_a_terminal_a_long_wait_is_one_line(monkeypatch, capsys):
    assert main(sys.argv[1:]) == 0
    called = capsys.readouterr()
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal=False))
    before_loading(monkeypatch, lambda: stream.wait_for("\n"))
    assert main() == 0
    assert (called.err, stream.getvalue(), capsys.readouterr().out) == ("", "kermack: working...\n", called.out)


def test_a_short_wait_says_nothing_and_leaves_no_timer(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_PATIENCE", 3600)
    before = set(threading.enumerate())
    assert main() == 0
    assert not capsys.readouterr().err
    assert not [thread for thread in set(threading.enumerate()) - before if isinstance(thread, threading.Timer)]


@pytest.mark.parametrize("terminal", [False, True])
def test_it_can_be_turned_off(monkeypatch, terminal):
    monkeypatch.setenv(waiting.QUIET, "1")
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    assert main() == 0
    assert not stream.getvalue()


def test_the_bar_starts_before_the_scenario_loads_and_ends_before_an_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal=True))
    before_loading(monkeypatch, lambda: stream.wait_for("loading"))
    assert main(["r0", "no-such-scenario"]) == 1
    assert "\x1b" not in stream.getvalue().partition("kermack: ")[2]


def test_an_inner_bar_borrows_the_line_and_tells_of_compiling(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal=True))
    with _progress.bar("outer"), _progress.bar("inner") as report:
        report(1, 2)
        stream.wait_for("50%")
        _progress.compiling(1)
        try:
            stream.wait_for("compiling (this happens once)")
        finally:
            _progress.compiling(-1)
    assert stream.getvalue().count("\x1b[?25l") == 1  # each bar hides the cursor as it starts


def test_numba_says_when_it_compiles(monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(_progress, "compiling", (heard := []).append)
    monkeypatch.setitem(globals(), "__name__", "kermack.test")
    compiled()(double).both_ways.machine(entry=False).compile("(float64,)")
    assert heard == [1, -1]
