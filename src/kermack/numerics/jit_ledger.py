"""When to stop interpreting a function: the break-even rule for renting or buying (the ski rental problem).

Interpreting is rent. The price of machine code is that of importing numba and, unless it is on disk, of compiling. The
rent is estimated from the sizes of the arguments and not from a clock, so a busy machine makes the same choices.
A run that is repeated, as in a sweep or a fit, foretells many more, and so multiplies the rent.

Each function has a file, whose length is the time that processes have lost for want of its machine code. A full file
means that the code is on disk, or is now worth putting there. A wrong or missing file costs only time.

Invariant: in any one process, a function's estimated time in Python is below the price of compiling it.
"""

import hashlib
import os
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

from kermack._errors import choice

SETTING = "KERMACK_COMPILE"  # the environment variable that overrules all this

# Seconds, on the machine on which each `work` was measured. Only their ratios to it matter.
_LOADING = 0.5  # to import numba, and load a first function from its cache
_COMPILING = 1.5  # half the least for a step loop, since a run that refines its step doubles the rent each time
_TICK = 0.1  # what a byte of a file stands for; arbitrary
_FULL = 60  # bytes: the time to compile all that a typical run needs
_REPEAT = 4.0  # each repeat multiplies the rent by this; arbitrary
_LEAST_RUN = 5e-4  # a shorter one may be the starting steps of another, and is no repeat; arbitrary
_MOST_REPEATS = 20  # that are counted, by when the least rent exceeds any price
_PACKAGE = Path(__file__).parents[1]


@dataclass
class Process:
    """What all functions share. Threads may lose one another's additions, which only puts off the compiling."""

    rent: float = 0.0
    repeats: int = 0
    loaded: bool = False  # whether any machine code has run


process = Process()


class Account:
    """The rent that one function has paid."""

    def __init__(self, name: str, loop: bool) -> None:
        self.name, self.loop = name, loop
        self.rent = self.unrecorded = 0.0
        self.runs: Counter[float] = Counter()

    def interprets(self, seconds: float) -> bool:
        """Whether to interpret a call that would take so long. If so, it is charged."""
        if self.setting != "auto":
            return self.setting == "never"
        if self.rent and not seconds:  # a later chunk of a run that is paid for
            return True
        if self.loop and seconds > _LEAST_RUN:
            process.repeats = min(max(process.repeats, self.runs[seconds]), _MOST_REPEATS)
            self.runs[seconds] += 1
        rent = seconds * _REPEAT**process.repeats
        paid = process.rent if self.loop else self.rent  # a step loop's machine code includes all that it calls
        if paid + rent >= (_COMPILING if not self.is_paid_for else 0.0 if process.loaded else _LOADING):
            return False
        self.rent += rent
        process.rent += rent
        if process.loaded or process.rent > _LOADING:
            ticks, self.unrecorded = divmod(self.unrecorded + seconds, _TICK)
            self._record(int(ticks))
        return True

    def settle(self) -> None:
        """Note that the machine code has run, and so is in numba's cache."""
        process.loaded = True
        if self.loop:  # its repeats can no longer be seen, so the functions around it follow it now
            process.repeats = _MOST_REPEATS
        if not self.is_paid_for:
            self._record(_FULL)

    @cached_property
    def setting(self) -> str:
        return choice(SETTING, os.environ.get(SETTING) or "auto", ("auto", "always", "never"))

    @cached_property
    def is_paid_for(self) -> bool:
        try:
            return self._file is not None and self._file.stat().st_size >= _FULL
        except OSError:
            return False

    @cached_property
    def _file(self) -> Path | None:
        folder = _folder(os.environ.get("NUMBA_CACHE_DIR"))
        return folder and folder / f"{self.name}_{stamp()}.{sys.implementation.cache_tag}.rent"

    def _record(self, ticks: int) -> None:
        if ticks and self._file:
            with suppress(OSError), self._file.open("ab") as file:  # appending needs no lock
                file.write(b"." * ticks)


@cache
def stamp() -> str:
    """Numba's cache notices a change to a function's own file, but not to the files of those that it calls."""
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if b"@compiled" in source)).hexdigest()[:8]


@cache
def _folder(chosen: str | None) -> Path | None:
    """The first that can be written to, in the order in which numba looks for a place for its cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    own = "kermack_" + hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:8]  # each install has its own cache
    folders = [Path(chosen, own)] if chosen else []
    folders.append(_PACKAGE / "numerics" / "__pycache__")
    if os.path.isabs(home):
        folders.append(Path(home, "numba", own))
    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None
