"""Errors and orders: Tables 1, 3 and 7 of the thesis, and Figure 6.1 of the behavioural paper."""

import sys
from pathlib import Path

import numpy as np
import problems

sys.path.append(str(Path(__file__).parents[1]))
from common import MARKERS, allow_coarse_steps, beside, options, panels, save, show

chosen = options(__doc__)
allow_coarse_steps()
STEPS = [0.1, 0.01] if chosen.small else [0.1, 0.01, 0.001, 0.0001]
FINEST = min(STEPS)
figure, axes = panels(2, 2)


def compare(ax, title, errors, published):
    """`errors` and `published` have a list for each column, with an entry for each step."""
    rows = []
    for k, step in enumerate(STEPS):
        rows.append([f"{step:g}"])
        for name, ours in errors.items():
            order = f"{np.log10(ours[k - 1] / ours[k]):.2f}" if k and ours[k] > 1e-13 else ""
            rows[-1] += [beside(ours[k], published[name][k] if published else None), order]
    show(
        title + "; published values in brackets" * bool(published),
        ["h", *(x for name in errors for x in (name, "order"))],
        rows,
    )
    for (name, ours), marker in zip(errors.items(), MARKERS, strict=False):
        ax.loglog(STEPS, np.maximum(ours, 1e-16), marker=marker, ms=4, label=name)
    ax.set(title=title.split(":")[0], xlabel="step h", ylabel="error")
    ax.legend(frameon=False)


def largest(model, exact, name, **scheme):
    runs = [model.simulate(1, step, **scheme) for step in STEPS]
    return [np.abs(run.series[name] - exact.series[name][:: round(run.step / exact.step)]).max() for run in runs]


model = problems.thesis_2_23()
exact = model.simulate(1, FINEST / 10, order=6)
published = {
    "susceptible": [7.37e-1, 9.24e-2, 9.46e-3, 9.40e-4],
    "infectivity": [6.83e-1, 8.34e-2, 8.52e-3, 8.46e-4],
    "prevalence": [8.53e-1, 1.04e-1, 1.06e-2, 1.06e-3],
}
errors = {name: largest(model, exact, name, method="nsfd") for name in published}
compare(axes[0], "NSFD on (2.23): Table 1, largest error", errors, published)

model = problems.thesis_3_18()
exact = model.simulate(1, FINEST / 10, order=6)
published = {
    "NSFD": [2.48e-2, 2.32e-3, 2.31e-4, 2.31e-5],
    "Gregory 2": [3.34e-3, 3.33e-5, 3.33e-7, 3.33e-9],
    "Gregory 3": [4.38e-4, 4.08e-7, 4.05e-10, 3.94e-13],
    "Gregory 4": [1.98e-4, 6.79e-9, 6.86e-13, None],
}
errors = {"NSFD": largest(model, exact, "susceptible", method="nsfd")}
errors |= {f"Gregory {p}": largest(model, exact, "susceptible", order=p) for p in (2, 3, 4)}
compare(axes[1], "One group, (3.18): Table 3, largest error in S", errors, published)

model = problems.thesis_5_23()
exact, start = model.simulate(1, 1e-4, order=6).susceptible[-1], model.population - model.infected
published = {
    "Gregory 2": [3.15e-2, 3.34e-4, 3.34e-6, 3.34e-8],
    "Gregory 3": [1.48e-2, 2.59e-5, 2.76e-8, 2.78e-11],
    "Gregory 4": [9.07e-3, 3.23e-6, 3.83e-10, 3.99e-14],
}
errors = {
    f"Gregory {p}": [np.abs((model.simulate(1, h, order=p).susceptible[-1] - exact) / start).max() for h in STEPS]
    for p in (2, 3, 4)
}
compare(axes[2], "Four groups, (5.23): Table 7, largest error in S(1) / S(0)", errors, published)

model = problems.behavioural_6_1()
exact = model.simulate(1, FINEST / 100)
errors = {
    name: largest(model, exact, name) / exact.series[name].max() for name in ("susceptible", "force", "information")
}
compare(axes[3], "Behavioural (6.1): Figure 6.1, largest relative error", errors, None)
axes[3].set(xlabel="step h (days)", ylabel="relative error")
save(figure, chosen)
