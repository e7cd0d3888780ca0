"""Whole processes, against one that only imports NumPy and the parts of SciPy that kermack needs."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import pairwise

from measure import Row, seconds

AS_A_USER = {"KERMACK_COMPILE": "auto", "KERMACK_QUIET": "0", "TERM": "xterm"}
WARM = {"--help": 1, "r0 hepatitis-b": 3, "simulate influenza-italy": 3}
FIRST = {"influenza-italy": 6, "sars": 6, "waning-immunity": None, "hepatitis-b-population": None}
LONG = ["simulate measles-two-doses", "sweep sars --vary alpha=1e3:5e4:4"]


def python(*arguments, **environment):
    environment = os.environ | AS_A_USER | environment
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)


def first_run(scenario):
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        python("-m", "kermack", "simulate", scenario, NUMBA_CACHE_DIR=empty)
        return time.perf_counter() - start


def on_a_terminal(words, cache):
    """The longest time in which nothing is written, the whole time, the exit code, and all that was written."""
    import pty

    ours, theirs = pty.openpty()
    environment = os.environ | AS_A_USER | {"NUMBA_CACHE_DIR": cache}
    times, seen = [time.perf_counter()], b""
    with subprocess.Popen(
        [sys.executable, "-m", "kermack", *words], stdout=theirs, stderr=theirs, env=environment
    ) as run:
        os.close(theirs)
        with contextlib.suppress(OSError):  # how a terminal says that it is closed
            while chunk := os.read(ours, 65536):
                times.append(time.perf_counter())
                seen += chunk
    os.close(ours)
    times.append(time.perf_counter())
    return max(b - a for a, b in pairwise(times)), times[-1] - times[0], run.returncode, seen


def rows():
    baseline = partial(python, "-c", "import scipy.optimize, scipy.sparse.linalg, scipy.special")
    base, *times = seconds(baseline, *(partial(python, "-m", "kermack", *line.split()) for line in WARM))
    for (line, target), took in zip(WARM.items(), times, strict=True):
        yield Row(f"kermack {line} / importing SciPy", took / base, target, f"{took:.2f} s / {base:.2f} s")
    for scenario, target in FIRST.items():
        took = first_run(scenario)
        yield Row(f"first simulate {scenario} / importing SciPy", took / base, target, f"{took:.2f} s / {base:.2f} s")
    if os.name == "posix":
        with tempfile.TemporaryDirectory() as empty:
            runs = [on_a_terminal([*line.split(), "--plot", f"{empty}/x.png"], empty) for line in LONG]
        assert not any(code for _, _, code, _ in runs), runs
        silence, took = max(run[:2] for run in runs)
        yield Row("longest silence of a first run on a terminal, in seconds", silence, 2, f"in a run of {took:.1f} s")
