"""Runs a command, and compares its JSON with the release's."""

import contextlib
import io
import json
import math
from pathlib import Path

from kermack.cli import main

FOLDER = Path(__file__).parent
EXACT = 1e-9  # relative: ten times the default rtol of a reproduction number, and ample for rounding in a scheme
ADAPTIVE = 1e-5  # ten times the default rtol of a run, which is free to choose other steps
ZERO = 1e-13  # absolute: what rounding leaves of a value that is zero
ESTIMATE_FACTOR = 100  # how far an error estimate may grow, or a mesh change; arbitrary
NEGLIGIBLE_ERROR = 1e-12  # below this, an error estimate is mostly rounding


def stored(name):
    return json.loads((FOLDER / name).read_text(encoding="utf-8"))


def answer(command):
    """What `kermack COMMAND --json` prints, when run in the folder of stored scenarios."""
    printed = io.StringIO()
    with contextlib.chdir(FOLDER / "scenarios"), contextlib.redirect_stdout(printed):
        code = main([*command.split(), "--json"])
    assert code == 0, f"kermack {command} ended with code {code}"
    return json.loads(printed.getvalue())


def _is_number(value):
    return isinstance(value, int | float) and not isinstance(value, bool)


def _agrees(old, new, path, adaptive):
    if path == ("version",):
        return isinstance(new, str)
    if not (_is_number(old) and _is_number(new)):
        return type(old) is type(new) and old == new
    if isinstance(old, int) and not isinstance(new, int):
        return False
    if path[0] != "results":
        is_mesh = path in (("method", "pieces"), ("method", "degree")) or (adaptive and path == ("method", "step"))
        if is_mesh:
            return old / 10 <= new <= old * 10
        return math.isclose(old, new, rel_tol=ZERO)
    if path[-1] in ("error", "residual"):
        return 0 <= new <= ESTIMATE_FACTOR * max(old, NEGLIGIBLE_ERROR)
    from_run = adaptive and path[1] in ("peak", "cases")
    return math.isclose(old, new, rel_tol=ADAPTIVE if from_run else EXACT, abs_tol=ZERO)


def differences(old, new, adaptive=False, path=()):
    """Where `new` fails to hold what `old` does. It may hold more keys and more warnings."""
    where = ".".join(map(str, path))
    if path == ("warnings",) and isinstance(new, list):
        return [] if len(new) >= len(old) else [f"a warning is gone: {old}"]
    faults = []
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                faults += differences(value, new[key], adaptive, (*path, key))
            else:
                faults.append(f"{where}.{key} is gone")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, value in enumerate(old):
            faults += differences(value, new[place], adaptive, (*path, place))
    elif not _agrees(old, new, path, adaptive):
        faults.append(f"{where} is {new!r}, not {old!r}")
    return faults
