"""Work against precision on (3.18) and (3.19), after Figure 7 of the thesis."""

import sys
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import problems

sys.path.append(str(Path(__file__).parents[1]))
from common import MARKERS, allow_coarse_steps, options, panels, save, show

chosen = options(__doc__)
allow_coarse_steps()
SCHEMES = {"NSFD": {"method": "nsfd"}} | {f"Gregory {p}": {"order": p} for p in (2, 3, 4, 6)}
counts = [10, 100] if chosen.small else [10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000]
figure, axes = panels(2, 2, sharey=True)
for ax, lower, name, model, t_end in zip(
    axes[:2], axes[2:], ("(3.18)", "(3.19)"), (problems.thesis_3_18(), problems.thesis_3_19()), (1, 10), strict=True
):
    exact, rows = model.simulate(t_end, t_end / 10_000, order=8).susceptible[-1], []
    for (label, scheme), marker in zip(SCHEMES.items(), MARKERS, strict=False):
        runs = [partial(model.simulate, t_end, t_end / n, **scheme) for n in counts]
        errors = np.array([abs(run().susceptible[-1] / exact - 1) for run in runs])
        times = np.array([1e3 * min(timeit.repeat(run, number=1, repeat=5)) for run in runs])
        for panel, work in ((ax, np.array(counts)), (lower, times)):
            panel.loglog(work[errors > 1e-14], errors[errors > 1e-14], marker=marker, ms=4, label=label)
        reached = [
            next((f"{n:,}" for n, error in zip(counts, errors, strict=True) if error < goal), "more")
            for goal in (1e-4, 1e-7, 1e-10)
        ]
        rows.append((label, *reached))
    show(f"Steps that reach each relative error in S({t_end}) on {name}", ["", "1e-4", "1e-7", "1e-10"], rows)
    ax.set(title=name, xlabel="steps", ylabel="relative error in S")
    lower.set(xlabel="time (ms)", ylabel="relative error in S")
axes[0].legend(frameon=False)
save(figure, chosen)
