"""Dependence on calendar time. It is always a separate factor, `over_time=`, and never a second argument of a rate."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError
from kermack.kernels.steps import Steps

Factor: TypeAlias = float | Steps | Callable[..., Any]

_ROUNDING = 4 * check.EPS  # of a factor such as 1 + cos(t), which touches 0


def as_factor(name: str, given: Any) -> Factor:
    """A number, `Steps` or a function of time. None stands for 1."""
    if given is None:
        return 1.0
    if isinstance(given, Steps) and given.values.ndim != 1:
        raise ModelError(f"{name} needs Steps with one value for each span of time, not a matrix")
    if callable(given):
        return given
    if isinstance(given, list | tuple | dict) or np.ndim(given):
        raise ModelError(f"{name} must be a function of time, or Steps(dates, values)")
    return check.number(name, given)


def varies(factor: Factor | None) -> bool:
    """Whether it may differ from one time to another."""
    return callable(factor)


def factor_at(name: str, factor: Factor | None, times: Array) -> Array:
    """The factor at each time. One that is negative or not finite is refused, with the time."""
    if not callable(factor):
        return np.full(np.shape(times), 1.0 if factor is None else factor)
    values = check.on_arrays(name, factor, np.asarray(times, dtype=float))
    bad = ~((values >= -_ROUNDING) & (values <= check.HUGE))
    if bad.any():
        at = np.argmax(bad)
        time = np.asarray(times).flat[at]
        raise ModelError(f"{name} is {values.flat[at]:g} at time {time:.6g}: it must be finite and not negative")
    return np.maximum(values, 0)


def constant(factor: Factor | None) -> float:
    """The value of a factor that does not vary."""
    assert not callable(factor)
    return 1.0 if factor is None else factor


def known_dates(factor: Factor | None) -> Array:
    """The times at which the factor says that it jumps."""
    return np.array(getattr(factor, "breakpoints", ()), dtype=float)
