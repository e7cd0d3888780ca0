"""The figures of what models are fitted to: a serosurvey, and counts over time."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import dates as mdates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv

from kermack._checks import Array
from kermack.plot.fonts import with_fonts
from kermack.plot.style import COLOURS, add_legend, draw_lines, prepare

if TYPE_CHECKING:
    import kermack as km

_TAIL = 0.025  # on each side of a 95% interval
# The sizes below are all arbitrary.
_MOST_POINTS = 60  # more exact ages than this are pooled, if they have few tests each
_FEW_TESTS = 20
_POOLED_CLASSES = 40
_OPEN_BAND = 0.2  # the width at which an open band is drawn, as a share of its lower limit
_MOST_MARKERS = 150
_STEP_NAMES = {1.0: "day", 7.0: "week", 14.0: "fortnight", 365.25 / 12: "month", 365.25 / 4: "quarter", 365.25: "year"}


@with_fonts
def serology(sera: "km.Serology", ax: Axes | None) -> Axes:
    """Each age or band with its exact (Clopper-Pearson) interval. A line across shows a band."""
    ax = prepare(ax, "age", "share positive")
    lower, upper, positive, tested, label = _points(sera)
    is_open = np.isinf(upper)
    upper = np.where(is_open, lower + np.maximum(_OPEN_BAND * lower, 1), upper)
    share, negative = positive / tested, tested - positive
    low = np.where(positive > 0, betaincinv(positive, negative + 1, _TAIL), 0)
    high = np.where(negative > 0, betaincinv(positive + 1, negative, 1 - _TAIL), 1)
    bars = np.maximum([share - low, high - share], 0)
    ax.errorbar((lower + upper) / 2, share, bars, fmt="o", ms=3.5, lw=0.8, color=COLOURS[0], label=label)
    bands = upper > lower
    ax.hlines(share[bands], lower[bands], upper[bands], color=COLOURS[0], lw=0.8)
    ax.plot(upper[is_open], share[is_open], ">", ms=4, color=COLOURS[0])
    ax.update_datalim([(0, 0), (0, 1)])
    ax.autoscale_view()
    ax.set_ylim(-0.02, 1.02)
    ax.legend(fontsize="small", loc="lower right" if share[-1] > 0.5 else "upper right", edgecolor="none")
    return ax


def _points(sera: "km.Serology") -> tuple[Array, Array, Array, Array, str]:
    """The limits and counts of what is drawn, and its name. Many sparse ages are pooled, each class at its mean age."""
    sera = sera.pooled()
    held = sera.tested > 0
    age, positive, tested = sera.age[held], sera.positive[held], sera.tested[held]
    if sera.upper is not None or len(age) <= _MOST_POINTS or np.median(tested) >= _FEW_TESTS:
        return age, age if sera.upper is None else sera.upper[held], positive, tested, "data, with 95% intervals"
    edges = np.asarray(MaxNLocator(_POOLED_CLASSES, steps=[1, 2, 5, 10]).tick_values(0, age.max()))
    place = np.unique(np.searchsorted(edges, age, side="right"), return_inverse=True)[1]
    total = np.bincount(place, tested)
    mean = np.bincount(place, age * tested) / total
    label = f"data in classes of width {edges[1] - edges[0]:g}, with 95% intervals"
    return mean, mean, np.bincount(place, positive), total, label


def time_axis(data: "km.Counts", ax: Axes | None) -> tuple[Axes, Array]:
    """Axes for counts, and the place of each row on them: its date, or else its time."""
    step = _STEP_NAMES.get(data.spacing or math.nan)
    ax = prepare(ax, "time" if data.dates is None else f"date{f' (a count each {step})' if step else ''}", "count")
    if data.dates is None:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return ax, data.times
    locator = mdates.AutoDateLocator(minticks=min(len(data) - 1, 4) or 1, maxticks=9)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return ax, data.dates


@with_fonts
def counts(data: "km.Counts", ax: Axes | None) -> Axes:
    """A line for each series, which a missing count breaks."""
    ax, places = time_axis(data, ax)
    names = data.groups or ([str(k + 1) for k in range(data.values.shape[1])] if data.values.ndim == 2 else [])
    small = len(data) > _MOST_MARKERS
    for line in draw_lines(ax, places, data.values, names):
        line.set(marker="o", markersize=1.5 if small else 3.5, linewidth=0.8)
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    return add_legend(ax)
