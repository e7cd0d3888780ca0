"""The one way in which functions are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


@cache
def _stamp() -> str:
    """Numba's cache notices a change to a function's own file, but not to the files of those that it calls."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if b"@compiled" in source)).hexdigest()[:8]


def compiled(*, reorder: bool = False, inline: bool = False) -> Callable[[F], F]:
    """Compile on first use, and cache on disk. `reorder` lets sums be vectorised."""

    def decorate(function: F) -> F:
        function.__qualname__ += f"_{_stamp()}"  # which names its cache file
        options = {"error_model": "numpy", "nogil": True, "forceinline": inline, "no_cfunc_wrapper": True}
        flags = {"reassoc", "contract"} if reorder else False
        try:
            return cast(F, numba.njit(cache=True, fastmath=flags, **options)(function))
        except RuntimeError:  # neither the install folder nor the user's cache folder can be written to
            return cast(F, numba.njit(fastmath=flags, **options)(function))

    return decorate
