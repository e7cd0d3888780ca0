"""A run of an endemic model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kermack._checks import Array
from kermack._errors import choice
from kermack._lazy import plots
from kermack.core.peaks import Peak
from kermack.core.trajectory import Trajectory
from kermack.dynamics.endemic.checks import warn_if_peak_is_narrow
from kermack.dynamics.endemic.summit import Summit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SERIES = ("susceptible", "force", "information", "incidence")


@dataclass(frozen=True, eq=False, repr=False)
class EndemicRun(Trajectory):
    """A simulated endemic model: a `Trajectory` of susceptible, force, information and incidence.

    Attributes:
        equilibria: Those of the scheme, or without a step those of the model. None if the model changes in time.
        error: The estimated relative error of every series, or None for a run at a given step. A value more than 100
            times below another within a generation of it is measured against a hundredth of that one.
    """

    equilibria: Any
    error: float | None = None
    _peaks: Mapping[str, Summit] = field(default_factory=dict)

    @property
    def force(self) -> Array:
        """F, the force of infection before inhibition."""
        return self.series["force"]

    @property
    def information(self) -> Array:
        """M, the information index."""
        return self.series["information"]

    def peak(self, of: str = "incidence") -> Peak:
        """The highest node of a series, with a warning if the step is too long to resolve it.

        A run to a tolerance interpolates between the nodes of its finest grid, and up to the jumps.
        """
        if choice("series", of, self.series) in self._peaks:
            return self._peaks[of].peak()
        warn_if_peak_is_narrow(of, self._total(of), self.step)
        return super().peak(of)

    def plot(self, ax: "Axes | None" = None, *, of: str = "force", time_unit: str = "") -> "Axes":
        """Draw a series, with its equilibrium if the model is steady."""
        return plots().endemic_run(self, ax, of, time_unit)
