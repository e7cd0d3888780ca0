"""Calls of the user's g, kernel, f and phi, which may or may not have been written for arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError
from kermack.dynamics.volterra.newton import Map

_PROBES = 24  # times, evenly and again geometrically spaced, at which a call on an array is checked; arbitrary
_AGREEMENT = 1e-13  # relative: NumPy's functions may round an array and a number differently


def call(name: str, function: Callable[..., Any], argument: Any) -> Any:
    """NaN outside the function's domain. The caller silences NumPy's warnings, which is too slow to do here."""
    try:
        return function(argument)
    except (ArithmeticError, ValueError):
        return np.nan * argument
    except Exception as error:
        raise ModelError(f"{name} failed when called with {argument!r}: {type(error).__name__}: {error}") from error


def on_vectors(name: str, function: Callable[..., Any] | None, shape: tuple[int, ...]) -> Map:
    """The user's f or phi, as a map from vectors to vectors."""
    if function is None:
        return lambda x: x
    return lambda x: _real(name, call(name, function, x.copy() if shape else x[0]), shape).ravel()


def on_numbers(name: str, function: Callable[..., Any] | None) -> Callable[[float], float]:
    """The f or phi of a scalar equation, without the cost of arrays."""
    if function is None:
        return float

    def mapped(x: float) -> float:
        value = call(name, function, np.float64(x))  # whose powers overflow, and are never complex
        return float(value if isinstance(value, float) else _real(name, value, ()))

    return mapped


def _real(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    value = np.asarray(given)
    if value.shape != shape or value.dtype.kind not in "iuf":
        raise ModelError(f"{name} must give real values of the shape {shape}, as g does, not {value!r}")
    return value


def finite_samples(name: str, function: Callable[..., Any], t: Array, shape: tuple[int, ...]) -> Array:
    """The function at each time, which must be finite."""
    values = samples(name, function, t, shape)
    if not np.isfinite(values).all():
        at = np.argwhere(~np.isfinite(values))[0]
        raise ModelError(f"{name} must be finite, but is {values[tuple(at)]} at t = {t[at[0]]:g}")
    return values


def samples(name: str, function: Callable[..., Any], t: Array, shape: tuple[int, ...]) -> Array:
    """The function at each time, finite or not."""
    if not shape:
        return check.on_arrays(name, function, t)
    with np.errstate(all="ignore"):
        values = _at_once(name, function, t, shape) if len(t) > 4 * _PROBES else None
        return _one_by_one(name, function, t, shape) if values is None else values


def _one_by_one(name: str, function: Callable[..., Any], t: Array, shape: tuple[int, ...]) -> Array:
    values = np.empty((len(t), *shape))
    for n, time in enumerate(t.tolist()):
        value = call(name, function, time)
        if not (type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f"):
            value = check.floats(name, value)
            if value.shape != shape:
                if not np.isnan(value).all():
                    raise ModelError(f"{name} must have the shape {shape} at each time, not {value.shape}")
                value = np.nan
        values[n] = value
    return values


def _at_once(name: str, function: Callable[..., Any], t: Array, shape: tuple[int, ...]) -> Array | None:
    """From one call with all times, or None unless that agrees with calls at single times.

    A formula such as `matrix * exp(-t)` wants time along a first axis, and `[sin(t), cos(t)]` along the last. Code
    for one time may also run on an array and mean something else, as a sum or a norm does. So a few times are tried
    first, then all, and both calls must give the values found at single times.
    """
    spaced = np.append(np.linspace(0, len(t) - 1, _PROBES), np.geomspace(1, len(t) - 1, _PROBES))
    probes = np.unique(spaced.astype(int))
    if len(probes) == shape[0]:  # time could then be taken for the components
        probes = probes[1:]
    expected = _one_by_one(name, function, t[probes], shape)

    def time_first(times: Array) -> Array:
        return np.asarray(function(times.reshape(-1, *[1] * len(shape)).copy()))

    def time_last(times: Array) -> Array:
        return np.moveaxis(np.asarray(function(times.copy())), -1, 0)

    def agrees(values: Array, count: int, rows: Array | slice) -> bool:
        is_shaped = values.shape == (count, *shape) and values.dtype.kind in "biuf"
        return is_shaped and np.allclose(values[rows], expected, rtol=_AGREEMENT, atol=0, equal_nan=True)

    for layout in (time_first, time_last):
        try:
            if agrees(layout(t[probes]), len(probes), slice(None)) and agrees(values := layout(t), len(t), probes):
                return values.astype(float, order="C")
        except Exception:  # code for one time fails on arrays in many ways; a real fault recurs time by time
            continue
    return None
