"""What follows from an R0 that is proportional to transmission."""

import math
from abc import ABC, abstractmethod
from typing import Self

from kermack import _checks as check
from kermack._errors import ModelError


class Scalable(ABC):
    @abstractmethod
    def reproduction_number(self) -> float: ...

    @abstractmethod
    def _scaled(self, factor: float) -> Self:
        """The same model with all transmission multiplied by `factor`."""

    def control_effort(self) -> float:
        """1 - 1 / R0, the share of all transmission to prevent; 0 below threshold."""
        return effort(self.reproduction_number())

    def scaled_to(self, r0: float) -> Self:
        """The same model with its transmission rescaled to give this continuous R0.

        >>> import kermack as km
        >>> round(km.cases.influenza_italy().scaled_to(r0=2).control_effort(), 12)
        0.5
        """
        target, now = check.number("r0", r0), self.reproduction_number()
        if not now:
            raise ModelError("a model with R0 = 0 cannot be rescaled: nobody infects anybody")
        return self._scaled(target / now)


def effort(number: float) -> float:
    """1 - 1 / number; 0 if no cut is needed, and infinite if even a cut of 100% is not enough."""
    return math.inf if number == math.inf else 1 - 1 / max(number, 1.0)
