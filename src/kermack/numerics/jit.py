"""The one way in which functions are compiled: by numba, once that is cheaper than interpreting them.

A function that says how long Python would take over a call, as `work`, runs uncompiled until `jit_ledger` finds that
machine code pays. From then on it stays compiled. Any other is compiled when Python first calls it, and is interpreted
only as a part of a caller that is. Numba is imported when the first machine code is needed.

Invariant: both ways run the same source with IEEE arithmetic, so they agree to rounding. Only a `shortcut` has a source
of its own, and it is no more than a product of arrays.
"""

import math
import threading
from collections.abc import Callable
from functools import cache, wraps
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np

from kermack import _progress
from kermack.numerics import jit_ledger

F = TypeVar("F", bound=Callable[..., Any])
Function = Callable[..., Any]

_lock = threading.RLock()


def compiled(
    *,
    reorder: bool = False,
    inline: bool = False,
    work: Callable[..., float] | None = None,
    loop: bool = False,
    shortcut: Function | None = None,
) -> Callable[[F], F]:
    """Compile when it pays, and cache on disk.

    Args:
        reorder: Lets sums be vectorised.
        work: Given the arguments, roughly the microseconds that Python would take, leaving out the functions called
            that have a `work` of their own. A run in chunks counts all of itself in the first, and 0 in the others.
        loop: Whether it is a step loop, for which the same `work` twice means that the caller is repeating a run.
        shortcut: What Python runs in place of an innermost loop: the same sum by NumPy.
    """

    def decorate(function: F) -> F:
        both = BothWays(cast(FunctionType, function), reorder, inline, work, loop, shortcut)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            return both.run(*arguments)

        call.__dict__.update(both_ways=both, py_func=function)
        return cast(F, call)

    return decorate


class BothWays:
    """A function's interpreted and compiled forms, each made on first use, and in `run` the choice between them."""

    def __init__(
        self,
        source: FunctionType,
        reorder: bool,
        inline: bool,
        work: Callable[..., float] | None,
        loop: bool,
        shortcut: Function | None,
    ) -> None:
        self.source, self.reorder, self.inline, self.work, self.shortcut = source, reorder, inline, work, shortcut
        self.account = jit_ledger.Account(f"{source.__module__}.{source.__name__}", loop)
        self.run: Function = self.choose
        self._python: Function | None = shortcut
        self._machine: dict[bool, Function] = {}

    def choose(self, *arguments: Any) -> Any:
        if self.work is not None and self.account.interprets(self.work(*arguments) / 1e6):
            return self.interpret(*arguments)
        machine = self.machine(entry=True)
        result = machine(*arguments)
        self.run = machine
        self.account.settle()
        return result

    def interpret(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            result = self.python()(*map(_with_numpy_floats, arguments))
        return result.item() if isinstance(result, np.generic) else result

    def python(self) -> Function:
        if self._python is None:
            self._python = self._rebound(_for_python)
        return self._python

    def machine(self, *, entry: bool) -> Function:
        """Only an `entry` can be called from Python. The code that unpacks its arguments is slow to compile."""
        with _lock:
            if entry not in self._machine:
                function = self._rebound(_for_numba)
                function.__qualname__ += f"_{jit_ledger.stamp()}"  # which names its cache file
                options = {"error_model": "numpy", "nogil": True, "forceinline": self.inline, "no_cfunc_wrapper": True}
                options |= {"fastmath": {"reassoc", "contract"} if self.reorder else False}
                try:
                    made = _numba().njit(cache=entry, no_cpython_wrapper=not entry, **options)(function)
                except RuntimeError:  # neither the install folder nor the user's cache folder can be written to
                    made = _numba().njit(**options)(function)
                self._machine[entry] = made
            return self._machine[entry]

    def _rebound(self, replace: Callable[[Any], Any]) -> FunctionType:
        """A copy of the source, for which each global that it names is replaced."""
        source, names = self.source, self.source.__globals__
        names = names | {name: replace(names[name]) for name in _names(source.__code__) & names.keys()}
        return FunctionType(source.__code__, names, source.__name__, source.__defaults__, source.__closure__)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _both_ways(value: Any) -> BothWays | None:
    return value.__dict__.get("both_ways") if isinstance(value, FunctionType) else None


def _for_numba(value: Any) -> Any:
    both = _both_ways(value)
    return both.machine(entry=False) if both else value


def _for_python(value: Any) -> Any:
    if both := _both_ways(value):
        return value if both.work and not both.inline else both.python()
    if value is np.uint64:  # with a signed integer, NumPy would make a float of it
        return int
    return _IEEE_MATH if value is math else value


def _with_numpy_floats(value: Any) -> Any:
    """Python's own floats raise on a division by zero."""
    if type(value) is float:
        return np.float64(value)
    if isinstance(value, tuple) and float in map(type, value):
        return getattr(value, "_make", tuple)(map(_with_numpy_floats, value))
    return value


def _never_raising(name: str) -> Function:
    """A function of `math` that returns infinity or NaN, as machine code does."""
    quick, quiet, number = getattr(math, name), getattr(np, name), np.float64

    def function(x: float) -> Any:
        try:
            return number(quick(x))
        except (OverflowError, ValueError):
            return quiet(x)

    return function


_RAISING = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "sinh", "cosh")
_IEEE_MATH = SimpleNamespace(**vars(math) | {name: _never_raising(name) for name in _RAISING})


@cache
def _numba() -> Any:
    """Numba, set to tell the progress bar while it compiles. Loading from the cache raises no such event."""
    import numba
    from numba.core import event

    def tell(change: int) -> Function:
        def hear(self: Any, happened: Any) -> None:
            if str(happened.data["dispatcher"].py_func.__module__).startswith("kermack."):
                _progress.compiling(change)

        return hear

    event.register("numba:compile", type("Teller", (event.Listener,), {"on_start": tell(1), "on_end": tell(-1)})())
    return numba
