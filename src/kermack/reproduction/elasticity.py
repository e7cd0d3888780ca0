"""How a reproduction number responds to each process, from its left and right eigenfunctions."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kermack._checks import Array
from kermack._lazy import plots
from kermack.reproduction.eigenfunctions import Eigenfunctions
from kermack.reproduction.processes import Transition

if TYPE_CHECKING:
    import pandas as pd
    from chebpy.chebfun import Chebfun
    from matplotlib.axes import Axes


class Elasticities(Mapping[str, float]):
    """d log T / d log rate for each process, by name: the per cent by which T rises if that rate rises by 1%.

    With x the prevalence and v the reproductive value, a transition from i to j has INT rate x_i (v_j - v_i),
    and an infection has the value that it creates. Those of the counted routes add up to 1.

    >>> import kermack as km
    >>> by_process = km.cases.hepatitis_b().elasticities()
    >>> round(by_process["horizontal from carrier"], 4), round(float(by_process.by_age["clearance"].sum()), 4)
    (0.2218, -0.0883)
    """

    def __init__(self, shape: Eigenfunctions) -> None:
        shape.require_derivative()
        self._shape, index = shape, shape.sampled.index
        self._densities: dict[str, Array] = {}
        for process in shape.sampled.processes:
            source = index[process.source]
            if isinstance(process, Transition):
                onward = 0 if process.target is None else shape.value[index[process.target]]
                gain = shape.sampled.moves[process] * (onward - shape.value[source])
            else:
                gain = shape.gains[process]
            self._densities[process.name] = gain * shape.prevalence[source]
        self._totals = {name: float(np.sum(x * shape.mesh.weights)) for name, x in self._densities.items()}

    def __getitem__(self, name: str) -> float:
        return self._totals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._totals)

    def __len__(self) -> int:
        return len(self._totals)

    @cached_property
    def by_age(self) -> dict[str, "Chebfun"]:
        """Each elasticity as a density in the age of the case. Its integral over some ages is for a change there."""
        return {name: self._shape.chebfun(density) for name, density in self._densities.items()}

    @cached_property
    def by_susceptible_age(self) -> dict[str, "Chebfun"]:
        """For each `Transmission`, the density in the age of the person who is infected: whom to protect."""
        shape = self._shape
        return {
            process.name: shape.chebfun(arrivals * shape.value[shape.sampled.index[process.target]])
            for process, arrivals in shape.arrivals.items()
        }

    @cached_property
    def magnitudes(self) -> dict[str, float]:
        """The integral of the absolute value of each density, in which effects at different ages do not cancel."""
        return {name: float(np.sum(np.abs(x) * self._shape.mesh.weights)) for name, x in self._densities.items()}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each process."""
        import pandas as pd

        return pd.DataFrame({"elasticity": dict(self)}).rename_axis("process")

    def plot(self, ax: "Axes | None" = None, *, time_unit: str = "") -> "Axes":
        """Draw `by_age`, leaving out processes that have under 1% of the largest effect."""
        return plots().elasticities(self, ax, time_unit)

    def __repr__(self) -> str:
        return f"Elasticities({', '.join(f'{name}: {value:+.4g}' for name, value in self.items())})"
