"""The README's figure. Its model is taken from the README's own example, so the two cannot differ."""

import doctest
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))
from common import options, panels, save, show

YEARS = 60

chosen = options(__doc__)
names = {}
for example in doctest.DocTestParser().get_examples((Path(__file__).parents[2] / "README.md").read_text("utf-8")):
    exec(example.source, names)
model = names["model"]
today = model(0).equilibria().endemic

rows = []
figure, (ax,) = panels(1, 1, width=7.5)
for coverage in (0, 0.8) if chosen.small else (0, 0.3, 0.6, 0.8):
    r0, run = model(coverage).reproduction_number(), model(coverage).simulate(YEARS, start=today)
    infected = 100 * run.share("infected")
    rows.append((f"{coverage:.0%}", r0, infected[-1]))
    (line,) = ax.plot(run.t, infected, lw=2.2)
    label = f"{coverage:.0%} vaccinated: $R_0$ = {r0:.2f}"
    ax.annotate(label, (YEARS, infected[-1]), (6, 0), textcoords="offset points", va="center", color=line.get_color())
show("A dose at birth", ["coverage", "R0", f"per cent infected after {YEARS} years"], rows, ".3g")
ax.set(xlabel="years since vaccination began", ylabel="population infected (%)", xlim=(0, YEARS), ylim=(0, 23))
ax.set_title("Vaccinating newborns takes decades to clear a chronic infection")
save(figure, chosen)
