"""Carriers by age under a 90% birth dose, with and without a catch-up campaign and waning."""

import math
import sys
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import kermack as km

sys.path.append(str(Path(__file__).parents[1]))
from common import COLOURS, options, panels, save, show

CHILDREN, LEVELS = (0, 5), (0.01, 0.001)
AGES = np.linspace(0, 74.9, 750)
CATCH_UP = (1, (1, 15), 0.8)  # after a year, for 80% of the susceptibles aged 1 to 14

chosen = options(__doc__)
years, rtol = (30, 1e-2) if chosen.small else (150, 1e-4)
wanings = (0.02, 0.1) if chosen.small else (0, 0.02, 0.1)
population = partial(km.cases.hepatitis_b_population, vaccination=0, carriage=km.cases.edmunds_carriage)
unvaccinated = population(birth_dose=0)
fits = {"with carriers": km.refit_contacts(unvaccinated, km.cases.hepatitis_b_force), "without carriers": unvaccinated}


def year_below(run, level, final):
    """The year of the programme, counted from 1, from which children stay below the level.

    The end of a run cannot show that this never happens, so that is read from the final programme's steady states.
    """
    states = final.equilibria()
    limits = [state.share("carrier", CHILDREN) for state in states.all_endemic]
    if final.reproduction_number() > 1 and min(limits) >= level:
        return "never"
    time = run.time_below("carrier", level, CHILDREN)
    return f"after {years}" if time is None else str(math.floor(time) + 1)


figure, axes = panels(2, 2)
for (fit, before), ax in zip(fits.items(), axes, strict=False):
    start, contacts, rows = before.equilibria().endemic, before.each(km.Infection)[0].rate, []
    for (waning, colour), campaigns in product(zip(wanings, COLOURS, strict=False), ([], [CATCH_UP])):
        model = population(contacts=contacts, waning=waning, birth_dose=0.9, campaigns=campaigns)
        run, final = model.simulate(years, start=start, rtol=rtol), model.frozen(years)
        endemic = final.equilibria().endemic
        limit = 100 * endemic.share("carrier", CHILDREN) if endemic else 0
        when = [year_below(run, level, final) for level in LEVELS]
        rows.append((waning, "yes" if campaigns else "no", final.reproduction_number(), limit, *when))
        style, label = ("--", None) if campaigns else ("-", f"waning {waning:g}")
        ax.semilogy(run.t, 100 * run.share("carrier", CHILDREN), style, color=colour, label=label)
        if fit == "with carriers" and waning == 0.02:
            by_age = axes[3 if campaigns else 2]
            for t, shade in zip((0, 5, 15, 30), ("0", "0.3", "0.55", "0.75"), strict=True):
                state = run.at(t)
                shares = state.people("carrier", AGES) / state.people(None, AGES)
                by_age.plot(AGES, 100 * shares, color=shade, label=f"after {t} years" if t else "before")
            title = f"{'With' if campaigns else 'No'} catch-up (with carriers, waning 0.02)"
            by_age.set(xlabel="age (years)", ylabel="carriers (%)", title=title)
    for level in LEVELS:
        ax.axhline(100 * level, color="0.35", lw=0.8)
    ax.plot([], [], "--", color="0.35", label="with catch-up")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="years of the programme", ylabel="carriers under 5 (%)", ylim=(0.005, 50))
    ax.set_title(f"Contacts fitted {fit}")
    show(
        f"Contacts fitted {fit}: {start.share('carrier', CHILDREN):.1%} of children under 5 are carriers at first",
        ["waning", "catch-up", "final R0", "% in the end", "year below 1%", "year below 0.1%"],
        rows,
        ".3g",
    )
for ax in axes[[0, 2]]:
    ax.legend(frameon=False)
save(figure, chosen)
