"""One group, asymptomatic infection, two groups and virus shedding by NSFD: Figures 16 to 19 of the thesis."""

import sys
from pathlib import Path

import numpy as np
import problems

sys.path.append(str(Path(__file__).parents[1]))
from common import COLOURS, allow_coarse_steps, options, panels, save, show

chosen = options(__doc__)
allow_coarse_steps()
step = 0.1 if chosen.small else 0.01
figure, axes = panels(2, 2)
cases = {
    "Late infectivity (6.21)": (problems.thesis_6_21(), 150),
    "Asymptomatic (6.23)": (problems.thesis_6_23(), 30),
    "Two groups (6.25)": (problems.thesis_6_25(), 4),
    "Virus shedding (6.27)": (problems.thesis_6_27(), 12),
}
rows = []
for ax, (title, (model, t_end)) in zip(axes, cases.items(), strict=True):
    run = model.simulate(t_end, step, "nsfd")
    if "symptomatic" in run.series:
        for name, colour, style in (("symptomatic", COLOURS[1], "--"), ("asymptomatic", COLOURS[2], "-.")):
            ax.plot(run.t, run.series[name], style, color=colour, label=name)
    run.plot(ax).set(title=title, ylabel="susceptible, and infected" if "symptomatic" in run.series else "susceptible")
    sizes = (
        np.sum(x)
        for x in (run.susceptible[-1], model.final_size(step, "nsfd").susceptible, model.final_size().susceptible)
    )
    rows.append((title, model.reproduction_number(), *sizes))
show(f"NSFD at h = {step}", ["", "R0", "last S", "final S of the scheme", "exact final S"], rows)
print("  For (6.21) the thesis gives 149.97 at h = 0.001; that is the value at h = 0.01.")
print("  For (6.23) it gives no contact rate or population: here a = 1, N = 1000, and 10 cases split as f to 1 - f.")
save(figure, chosen)
