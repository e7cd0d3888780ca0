"""What fitting the contact rates with the carriers in the model does to R0, under both carriage curves."""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import kermack as km

sys.path.append(str(Path(__file__).parents[1]))
from common import COLOURS, options, panels, save, show

chosen = options(__doc__)
observed = km.cases.hepatitis_b_force
curves = {"default": {}, "Edmunds'": {"carriage": km.cases.edmunds_carriage}}
ages, rates = np.linspace(0, 74.9, 750), np.linspace(0, 0.6, 3 if chosen.small else 41)

figure, axes = panels(1, 2)
axes[0].semilogy(ages, observed(ages), color="black", lw=1, label="observed")
rows, by_pattern = [], []
for (name, carriage), colour in zip(curves.items(), COLOURS, strict=False):
    unvaccinated = km.cases.hepatitis_b_population(vaccination=0, unprotected_births=1, **carriage)
    refitted = km.refit_contacts(unvaccinated, observed)
    for fit, model, style in (("without carriers", unvaccinated, "--"), ("with carriers", refitted, "-")):
        state = model.equilibria().endemic
        contacts = model.each(km.Infection)[0].rate
        model_at = partial(km.cases.hepatitis_b, unprotected_births=0.5, contacts=contacts, **carriage)
        needed = km.critical_value(model_at, 0, 10) if model_at(0).reproduction_number() > 1 else "none"
        numbers = model.reproduction_number(), model_at(0.1).reproduction_number()
        rows.append((name, fit, state.force(0), 100 * state.share("carrier"), *numbers, needed))
        axes[1].plot(
            rates, [model_at(x).reproduction_number() for x in rates], style, color=colour, label=f"{name}, {fit}"
        )
        if model is unvaccinated:
            axes[0].plot(ages, state.force(ages), style, color=colour, label=f"{name}, {fit}")
    others = (km.refit_contacts(unvaccinated, observed, pattern=pattern) for pattern in ("susceptible", "diagonal"))
    by_pattern.append((name, *(model.reproduction_number() for model in (refitted, *others))))
axes[0].plot(ages, refitted.equilibria().endemic.force(ages), color=COLOURS[2], label="either, with carriers")
axes[0].yaxis.set_major_formatter("{x:g}")
axes[0].set_ylim(top=4)  # room for the legend
axes[0].set(xlabel="age (years)", ylabel="force of infection (per year)", title="The endemic force before vaccination")
axes[1].axhline(1, color="0.35", lw=0.8)
axes[1].set(xlabel="vaccination rate (per year)", ylabel="R0", ylim=0, title="With half of births unprotected")
for ax in axes:
    ax.legend(frameon=False, title="carriage curve, and fit", fontsize="small", title_fontsize="small")

header = ["carriage", "fitted", "force under 3", "carriers %", "R0", "R0 at vaccination 0.1", "vaccination needed"]
show("Before vaccination; and, in the last two columns, with half of births unprotected", header, rows, ".4g")
show(
    "R0 before vaccination, by the pattern refitted", ["carriage", "max", "susceptible", "diagonal"], by_pattern, ".4g"
)
save(figure, chosen)
