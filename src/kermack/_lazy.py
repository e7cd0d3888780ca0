"""Names that load on first use."""

import os
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from kermack._errors import ModelError


def loader(namespace: dict[str, Any], homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's `__getattr__`. `homes` gives the module of each name, which is the name itself for a subpackage."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        module = import_module(f"{namespace['__name__']}.{homes[name]}")
        namespace[name] = module if homes[name] == name else getattr(module, name)
        return namespace[name]

    return load


def plots() -> Any:
    """`kermack.plot`. The `.plot()` of a result is the one call that goes against the direction of imports."""
    try:
        return import_module("kermack.plot")
    except ValueError as error:
        backend = os.environ.get("MPLBACKEND")
        if backend and "backend" in str(error):
            raise ModelError(f"MPLBACKEND is {backend!r}, which Matplotlib refuses: correct it or unset it") from error
        raise
