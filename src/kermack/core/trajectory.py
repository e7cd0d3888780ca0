"""Named series in time, which is what a simulation returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack._checks import Array
from kermack._errors import ModelError, choice
from kermack.core.peaks import Located, Peak, highest_node

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """Named series in time. Each has shape (times,), or (times, groups).

    Attributes:
        t: The times.
        series: Every series, by name.
        method: The scheme.
        step: The spacing of `t`.
        groups: The names of the groups, if there are any.
    """

    t: Array
    series: Mapping[str, Array]
    method: str
    step: float
    groups: tuple[str, ...]

    @property
    def susceptible(self) -> Array:
        """The number of susceptibles."""
        return self.series["susceptible"]

    @property
    def incidence(self) -> Array:
        """New cases per unit of time."""
        return self.series["incidence"]

    def peak(self, of: str = "incidence") -> Peak:
        """The highest point of a series, summed over the groups. It is at the last time if still rising."""
        return self._quick_peak(of).peak

    def _quick_peak(self, of: str, group: str | None = None) -> Located:
        """From these nodes alone."""
        return Located(highest_node(self.t, self._total(of, group)), 0.0, 0.0)

    def to_frame(self) -> "pd.DataFrame":
        """A column for each series, and a row for each time (and group)."""
        import pandas as pd

        width = len(self.groups) or 1
        columns: dict[str, Any] = {"t": np.repeat(self.t, width)}
        if self.groups:
            columns["group"] = pd.Categorical.from_codes(np.tile(np.arange(width), len(self.t)), list(self.groups))
        for name, values in self.series.items():
            columns[name] = values.ravel() if values.ndim == 2 else np.repeat(values, width)
        return pd.DataFrame(columns)

    def _total(self, name: str, group: str | None = None) -> Array:
        """A series of one group, or summed over all."""
        choice("series", name, self.series)
        if group is not None:
            if self.series[name].ndim == 1:
                raise ModelError(f"the {name} of this run is not by group")
            return self.series[name][:, self.groups.index(choice("group", str(group), self.groups))]
        return self.series[name].reshape(len(self.t), -1).sum(axis=1)

    def __repr__(self) -> str:
        peak = self._quick_peak("incidence").peak
        groups = f", {len(self.groups)} groups" if self.groups else ""
        return (
            f"{type(self).__name__}({self.method}, {len(self.t) - 1:,} steps to t = {self.t[-1]:g}{groups}; "
            f"incidence peaks at {peak.height:.5g} at t = {peak.time:.5g})"
        )
