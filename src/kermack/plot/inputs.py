"""The figures of what goes into a model: populations, contact matrices, kernels and steps."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from kermack._checks import Array
from kermack.plot.fonts import with_fonts
from kermack.plot.style import COLOURS, GUIDE, add_legend, name_ticks, prepare

if TYPE_CHECKING:
    import kermack as km

# The sizes below are all arbitrary.
_COUNTS_FROM, _COUNTS_TO = 1e3, 1e11  # values that are written out in full, with commas
_POINTS = 1000
_OCTAVES = 2.0 ** np.arange(-60, 61)
_MASS_LEFT_OUT = 0.002  # of a kernel, beyond the end of the axis
_JUST_BEFORE = 1 - 1e-13  # times the age of a fixed delay
_LEAST_ATOM = 1e-6  # of the mass: a smaller jump in the cumulative is no fixed delay
_MARGIN = 1.08  # the end of the axis, over the last age that matters
_OPEN_CLASS = 0.1  # the width at which an open class is drawn, as a share of its lower limit, or its neighbour's
_LOG_SPREAD = 100  # rates that are all positive and span this ratio get a logarithmic axis


@with_fonts
def population(people: "km.Population", ax: Axes | None) -> Axes:
    ax = prepare(ax, "group", "people")
    ax.bar(range(len(people)), people.values, color=COLOURS[0])
    name_ticks(ax.xaxis, people.groups or range(len(people)))
    if _COUNTS_FROM <= people.values.max() < _COUNTS_TO:
        ax.yaxis.set_major_formatter("{x:,.0f}")
    return ax


@with_fonts
def contacts(matrix: "km.ContactMatrix", ax: Axes | None) -> Axes:
    """With the participant across, as surveys draw it."""
    ax = prepare(ax, "participant, who has the contacts (row)", "contact (column)")
    limits = np.arange(len(matrix) + 1) - 0.5
    _heat_map(ax, limits, matrix.values, "contacts per participant")
    for axis in (ax.xaxis, ax.yaxis):
        name_ticks(axis, matrix.groups or range(len(matrix)))
    return ax


def _heat_map(ax: Axes, limits: Array, values: Array, label: str) -> None:
    """The rows of `values` run across."""
    mesh = ax.pcolormesh(limits, limits, values.T, vmin=0, vmax=values.max() or 1, cmap="viridis", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)


@with_fonts
def steps(rate: "km.Steps", ax: Axes | None, unit: str) -> Axes:
    edges, values = rate.edges.copy(), rate.values
    if is_open := math.isinf(edges[-1]):
        edges[-1] = edges[-2] + (max(_OPEN_CLASS * edges[-2], np.diff(edges[:-1])[-1:].sum()) or 1)
    if values.ndim == 2:
        ages = f" ({unit})" if unit else ""
        ax = prepare(ax, "age of the new case" + ages, "age of the source" + ages, unit)
        _heat_map(ax, edges, values, "rate")
        return ax
    ax = prepare(ax, "age", "rate (per {})", unit)
    logarithmic = 0 < _LOG_SPREAD * values.min() <= values.max()
    ax.stairs(values, edges, baseline=None if logarithmic or is_open else 0, color=COLOURS[0], lw=1.5)
    if is_open:
        ax.plot(edges[-1], values[-1], ">", color=COLOURS[0], label="the last class is open")
    if logarithmic:
        ax.set_yscale("log")
    else:
        ax.update_datalim([(edges[0], 0)])
        ax.autoscale_view()
    return add_legend(ax)


def _last_age(function: "km.kernels.Kernel", spread_out: float) -> float:
    """The age beyond which little of the mass lies, found among powers of 2 and then on an even grid."""
    ages = _OCTAVES
    for _ in range(2):
        beyond = ages[function.survival(ages) <= _MASS_LEFT_OUT * spread_out / function.integral]
        ages = np.linspace(0, beyond[0] if len(beyond) else ages[-1], _POINTS)
    return float(ages[-1])


def _atoms(function: "km.kernels.Kernel") -> dict[float, float]:
    """The mass of each fixed delay, by age: the jumps of the cumulative."""
    ages = np.array([age for age in function.breakpoints if 0 < age < math.inf])
    jumps = function.cumulative(ages) - function.cumulative(ages * _JUST_BEFORE)
    found = {0.0: float(function.cumulative(0)), **dict(zip(ages.tolist(), jumps.tolist(), strict=True))}
    return {age: mass for age, mass in found.items() if mass > (_LEAST_ATOM * function.integral if age else 0)}


@with_fonts
def kernel(function: "km.kernels.Kernel", ax: Axes | None, unit: str) -> Axes:
    ax, atoms = prepare(ax, "age", "kernel (per {})", unit), _atoms(function)
    spread_out, last_delay = function.integral - sum(atoms.values()), max(atoms, default=0)
    end = _MARGIN * max(_last_age(function, spread_out) if spread_out > 0 else 0, last_delay) or 1.0
    grid = np.linspace(0, end, _POINTS)
    # Each side of a jump gets a point, and even steps in the mass find a bump that is narrower than the grid.
    corners, masses = np.array([age for age in function.breakpoints if 0 < age < end]), function.cumulative(grid)
    bumps = np.interp(np.linspace(masses[1], masses[-1], _POINTS), masses[1:], grid[1:])
    ages = np.unique(np.concatenate([grid, corners, np.nextafter(corners, 0), bumps]))
    if last_delay:  # such a kernel cannot be called, so its density is the slope of the rest of the mass
        ages, values = grid, np.gradient(masses - sum(mass * (grid >= age) for age, mass in atoms.items()), grid)
        values[values * end < _LEAST_ATOM * function.integral] = 0  # rounding
    else:
        values = function(ages)
    (line,) = ax.plot(ages, values, color=COLOURS[0], lw=1.5)
    ax.update_datalim([(0, 0)])
    line.sticky_edges.y.append(0)
    ax.margins(x=0)
    for age, mass in atoms.items():
        style = {"color": COLOURS[1], "transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot([age, age], [0, 1], "-^", markevery=[1], label=f"mass {mass:.4g} at age {age:g}", **style)  # type: ignore[arg-type]
    if spread_out > 0 and function.mean < end:
        ax.axvline(function.mean, color=GUIDE, ls="--", lw=1, label=f"mean {function.mean:.4g}")
    return add_legend(ax)
