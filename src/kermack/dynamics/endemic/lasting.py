"""An infectivity that only death makes integrable, such as that of a lifelong infection."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kermack import _checks as check
from kermack._checks import Array
from kermack._errors import ModelError
from kermack.kernels.base import Kernel
from kermack.kernels.function import Function, as_kernel
from kermack.kernels.steps import Steps


@dataclass(frozen=True)
class Lasting:
    """A multiple of a function of age. It has no integral, so it is no `Kernel`."""

    function: Callable[..., Any]
    factor: float = 1.0
    __array_ufunc__ = None  # so that a NumPy scalar times it is one too

    def __call__(self, t: ArrayLike) -> Any:
        ages = check.floats("the age", t)
        values = check.on_arrays("infectivity", self.function, np.maximum(ages.ravel(), 0))
        return np.where(ages < 0, 0.0, self.factor * values.reshape(ages.shape))[()]

    def __mul__(self, factor: float) -> Self:
        return replace(self, factor=self.factor * check.number("the factor of a kernel", factor))

    __rmul__ = __mul__

    def among_survivors(self, mortality: float) -> Kernel:
        """exp(-mu t) A(t)."""

        def discounted(t: Array) -> Array:
            return check.on_arrays("the kernel", self.function, t) * np.exp(-mortality * t)

        jumps = self.function.edges[:-1].tolist() if isinstance(self.function, Steps) else []
        try:
            return self.factor * Function(discounted, jumps)
        except ModelError as error:
            raise ModelError(f"infectivity, times exp(-mortality t): {error}") from error.__cause__


def as_infectivity(given: Any) -> Kernel | Lasting:
    """A kernel if it is integrable as it stands."""
    if isinstance(given, Lasting):
        return given
    if isinstance(given, Steps) and given.values.ndim == 1 and np.isinf(given.edges[-1]):
        return Lasting(given)
    try:
        return as_kernel("infectivity", given)
    except ModelError as error:
        if callable(given) and "not integrable" in str(error):
            return Lasting(given)
        raise
