"""The figures behind each result's `.plot()`."""

from kermack.plot.compartments import age_profile, projection, projection_map
from kermack.plot.inputs import contacts, kernel, population, steps
from kermack.plot.results import elasticities, endemic_run, final_size, next_generation, outbreak, stability, volterra
from kermack.plot.sweeps import sweep

__all__ = [
    "age_profile",
    "contacts",
    "elasticities",
    "endemic_run",
    "final_size",
    "kernel",
    "next_generation",
    "outbreak",
    "population",
    "projection",
    "projection_map",
    "stability",
    "steps",
    "sweep",
    "volterra",
]
