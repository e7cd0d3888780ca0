"""Where waning immunity makes waves, by R0 and the spread of the immune period: continuous against discrete.

Time is in days, and nobody is born or dies. The infection is made up: its generation time has a mean of 10 days, and
people are susceptible again after a gamma time with a mean of a year. If they return at much the same time, each wave
sets off the next. A verdict is about small perturbations: near the boundary, the large waves that follow an invasion
may outlast the runs even where the equilibrium is stable.
"""

import sys
from pathlib import Path

import numpy as np

import kermack as km

sys.path.append(str(Path(__file__).parents[1]))
from common import allow_coarse_steps, options, panels, save, show

YEAR = 365
NARROWEST, WIDEST = 0.02, 1  # the standard deviation of the immune period, over its mean
STEPS = {"continuous": None, "h = 1 day": 1, "h = 4 days": 4}
SHOWN_R0, SHOWN_SPREAD = 2, 0.41

chosen = options(__doc__)
allow_coarse_steps()


def waning(r0, spread):
    immunity = km.kernels.Gamma.from_mean_sd(YEAR, spread * YEAR)
    return km.Endemic(km.kernels.Erlang(3, 0.3), 1, infected=0.001, immunity=immunity).scaled_to(r0)


def critical_spread(r0, step):
    if waning(r0, NARROWEST).stability(step).stable:
        return 0.0
    return km.critical_value(lambda spread: waning(r0, spread), NARROWEST, WIDEST, of="stability", step=step, rtol=1e-4)


numbers = np.array([1.5, 3.0]) if chosen.small else 1 + np.geomspace(0.1, 19, 28)
curves = {label: np.array([critical_spread(r0, step) for r0 in numbers]) for label, step in STEPS.items()}
rows = list(zip(numbers, *curves.values(), strict=True))[:: 1 if chosen.small else 3]
show(f"The sd / mean of immunity below which waves persist (0: none at {NARROWEST})", ["R0", *curves], rows, ".3g")

figure, (boundary, runs) = panels(1, 2, width=5.2)
model, years = waning(SHOWN_R0, SHOWN_SPREAD), 3 if chosen.small else 20
boundary.fill_between(numbers, curves["continuous"], alpha=0.12)
for (label, step), style in zip(STEPS.items(), ["-", "--", "-."], strict=True):
    boundary.semilogx(numbers, curves[label], style, label=label)
    run = model.simulate(years * YEAR, step, rtol=1e-3)
    runs.plot(run.t / YEAR, run.susceptible, style, lw=1, label=f"{label}: {model.stability(step).verdict}")
boundary.plot(SHOWN_R0, SHOWN_SPREAD, "k*", label="the runs")
boundary.text(0.2, 0.3, "sustained waves", transform=boundary.transAxes, ha="center")
boundary.text(0.65, 0.55, "stable", transform=boundary.transAxes, ha="center")
boundary.set_xticks([1, 1.5, 2, 3, 5, 10, 20], [1, 1.5, 2, 3, 5, 10, 20])
boundary.set_xticks([], minor=True)
boundary.set(xlabel="R0", ylabel="spread of the immune period (sd / mean)", ylim=(0, 0.5), title="The Hopf boundary")
boundary.legend(frameon=False, ncols=2, fontsize="small")
runs.set(
    ylim=(0, 1.25),
    yticks=[0, 0.5, 1],
    xlabel="time (years)",
    ylabel="share susceptible",
    title=f"R0 = {SHOWN_R0}, spread {SHOWN_SPREAD}",
)
runs.legend(frameon=False, fontsize="small")
save(figure, chosen)
