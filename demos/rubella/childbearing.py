"""Rubella: vaccinating only some infants raises infections in women of childbearing age.

Less transmission means that the unvaccinated are infected later in life. The force of infection is made up, for a place
where nearly everyone is infected as a child. Both sexes are alike, so a rate per person is one per woman.
"""

import sys
from pathlib import Path

import numpy as np

import kermack as km

sys.path.append(str(Path(__file__).parents[1]))
from common import options, panels, save, show

CHILDBEARING, PER = (15, 45), 1e5

chosen = options(__doc__)


def rubella(coverage, rate):
    processes = [
        km.Infection("susceptible", "latent", by="infectious", rate=rate),
        km.Transition("latent", "infectious", 365 / 10),
        km.Transition("infectious", "immune", 365 / 11),
        km.Dose("susceptible", "immune", age=1, coverage=coverage),
    ]
    compartments = ["susceptible", "latent", "infectious", "immune"]
    return km.CompartmentModel(75, compartments, ["latent", "infectious"], processes)


def infections(state, ages=None):
    return PER * state.incidence(ages) / state.count(ages=ages) if state else 0.0


before = km.refit_contacts(rubella(0, rate=1), km.Steps([0, 5, 15, 75], [0.2, 0.25, 0.12]))
rate = before.each(km.Infection)[0].rate
coverages = np.linspace(0, 1, 6 if chosen.small else 51)
states = [rubella(coverage, rate).equilibria().endemic for coverage in coverages]
everyone, women = (np.array([infections(state, ages) for state in states]) for ages in (None, CHILDBEARING))

rows = [
    (f"{coverage:.0%}", f"{a:.0f}", f"{b:.0f}", state.mean_age_at_infection if state else "-")
    for coverage, a, b, state in zip(coverages, everyone, women, states, strict=True)
]
header = ["coverage", "all ages", "women 15 to 44", "mean age at infection"]
show("Infections a year per 100,000, once settled", header, rows[:: 1 if chosen.small else 5], ".1f")
threshold = km.critical_value(lambda coverage: rubella(coverage, rate), 0, 1)
print(f"\nR0 is {before.reproduction_number():.2f}, and a coverage of {threshold:.1%} eliminates rubella.")
print(f"Women fare worst near {coverages[women.argmax()]:.0%}, with {women.max() / women[0]:.1f} times the infections.")

figure, axes = panels(1, 2)
axes[0].plot(100 * coverages, everyone / everyone[0], "--", label="all ages")
axes[0].plot(100 * coverages, women / women[0], label="women 15 to 44")
axes[0].axhline(1, color="0.35", lw=0.8)
axes[0].set(xlabel="coverage at age 1 (%)", ylabel="infections, relative to no vaccine", title="Once settled")
ages = np.linspace(0, 50, 501)
for coverage, shade in ((0, "0"), (0.4, "0.4"), (0.7, "0.7")):
    state = rubella(coverage, rate).equilibria().endemic
    by_age = PER * state.force(ages) * state.people("susceptible", ages) / state.people(None, ages)
    axes[1].semilogy(ages, by_age, color=shade, label=f"coverage {coverage:.0%}")
axes[1].axvspan(*CHILDBEARING, color="0.94", zorder=0)
axes[1].set(xlabel="age (years)", ylabel="infections a year per 100,000", title="Infection moves to later ages")
for ax in axes:
    ax.legend(frameon=False)
save(figure, chosen)
