"""The figures of the runs of renewal models."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kermack._checks import Array
from kermack._errors import ConvergenceError, choice
from kermack.plot.fonts import with_fonts
from kermack.plot.style import GUIDE, add_legend, draw_lines, guide, prepare

if TYPE_CHECKING:
    import kermack as km

_EFFECTIVE = "effective_reproduction_number"
_LABELS = {
    "incidence": "new cases per {}",
    "cases": "cases so far",
    "vaccinated": "vaccinated so far",
    "force": "force of infection (per {})",
}
# The sizes below are all arbitrary.
_COUNTS_FROM, _COUNTS_TO, _COUNTS_SPREAD = 1e4, 1e11, 100  # values that are written out in full, with commas
_SHADE = 0.12  # the opacity of one intervention, so that overlaps are darker
_MOST_DATES = 20  # more changes, as from a daily file, would hide the curves


def _series(
    run: "km.Outbreak | km.EndemicRun", values: Array, ax: Axes | None, of: str, unit: str
) -> tuple[Axes, list[Line2D]]:
    ax = prepare(ax, "time", _LABELS.get(of, of.replace("_", " ")), unit)
    ax.margins(x=0)
    if _COUNTS_FROM <= values.max() < _COUNTS_TO and np.ptp(values) > _COUNTS_SPREAD:
        ax.yaxis.set_major_formatter("{x:,.0f}")
    groups = run.groups if values.ndim == 2 else ()
    return ax, draw_lines(ax, run.t, values, [f"group {name}" if name.isdigit() else name for name in groups])


@with_fonts
def outbreak(run: "km.Outbreak", ax: Axes | None, of: str, unit: str) -> Axes:
    choice("series", of, [*run.series, _EFFECTIVE])
    values = run.effective_reproduction_number if of == _EFFECTIVE else run.series[of]
    ax, lines = _series(run, values, ax, of, unit)
    guides: list[Artist] = []
    if of == _EFFECTIVE:
        ax.axhline(1, color=GUIDE, ls=":", lw=1, label="threshold")
    elif of in ("susceptible", "cases", "vaccinated"):
        with contextlib.suppress(ConvergenceError):  # the run is still worth seeing without it
            for line, level in zip(lines, _final_levels(run, of), strict=True):
                ax.plot(run.t[[0, -1]], [level, level], color=line.get_color(), ls=":", lw=1)
            guides.append(guide(":", "in the end" if of == "vaccinated" else "final size"))
    if values.min() >= 0 and ax.get_yscale() == "linear":
        ax.update_datalim([(0, 0)])
        lines[0].sticky_edges.y.append(0)
    return add_legend(ax, *guides, *_mark_control(run, ax))


def _final_levels(run: "km.Outbreak", of: str) -> Array:
    final = run.final_size()
    if of == "cases":
        return np.atleast_1d(run.susceptible[0] - final.susceptible - final.vaccinated)
    return np.atleast_1d(getattr(final, of))


def _mark_control(run: "km.Outbreak", ax: Axes) -> list[Artist]:
    """Shade the interventions, and rule the other dates. Returns their entries for the legend."""
    end = run.t[-1]
    spans = [(one.start, min(one.end, end)) for one in getattr(run, "interventions", ()) if one.start < end]
    for start, stop in spans:
        ax.axvspan(start, stop, color=GUIDE, alpha=_SHADE, lw=0)
    entries: list[Artist] = [Patch(color=GUIDE, alpha=_SHADE, lw=0, label="intervention")] if spans else []
    dates = sorted(set(run.dates).difference(*spans))
    if 0 < len(dates) <= _MOST_DATES:
        for date in dates:
            ax.axvline(date, color=GUIDE, ls="--", lw=0.8)
        entries.append(guide("--", "contacts change"))
    return entries


@with_fonts
def endemic_run(run: "km.EndemicRun", ax: Axes | None, of: str, unit: str) -> Axes:
    choice("series", of, run.series)
    ax = _series(run, run.series[of], ax, of, unit)[0]
    if run.equilibria:  # a model that changes in time has none
        state = run.equilibria.endemic or run.equilibria.disease_free
        if of in state._fields:
            ax.axhline(getattr(state, of), color=GUIDE, ls=":", lw=1, label="equilibrium")
    return add_legend(ax)
