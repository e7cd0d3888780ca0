"""Fits of real files, for tests and benchmarks: each gives the arguments of `km.fit`."""

import numpy as np
import pandas as pd

import kermack as km

NIAMEY_STAGES, NIAMEY_RATE = 4, 4 / (12 / 7)  # a mean of 12 days, in weeks
NIAMEY_BOUNDS = {"r0": (1, 5), "population": (5e3, 1e6), "infected": (0.1, 100)}


def measles(r0, population, infected):
    infectivity = km.kernels.Erlang(NIAMEY_STAGES, NIAMEY_RATE)
    return km.AgeOfInfection(infectivity, beta=r0 / population, population=population, infected=infected)


def niamey(folder):
    counts = km.Counts(pd.read_csv(folder / "measles_niamey_2003.csv")["tot_cases"].to_numpy())
    return {"model_at": measles, "data": counts, "bounds": NIAMEY_BOUNDS, "noise": "negative-binomial"}


def influenza(r0, recovery, infected):
    period = km.kernels.Exponential(recovery)
    return km.AgeOfInfection(period, r0 / 763, 763, infected, still_infected=period / recovery)


def school(folder):
    counts = km.Counts(pd.read_csv(folder / "flu1978_school.csv")["in_bed"].to_numpy())
    bounds = {"r0": (1, 10), "recovery": (0.1, 2), "infected": (0.01, 10)}
    return {"model_at": influenza, "data": counts, "bounds": bounds, "observe": "prevalence"}


def varicella(folder):
    rows = pd.read_csv(folder / "vzv_parvo_be_2001_2003.csv").dropna(subset="VZVres").query("0.5 < age < 80")
    contacts = np.loadtxt(folder / "belgium_scd_close_p15.csv", delimiter=",")[:80, :80]

    def model_at(q):
        processes = [
            km.Dose("maternal", "susceptible", age=0.5, coverage=1),
            km.Infection("susceptible", "infectious", "infectious", km.Steps(np.arange(81), 365 * q * contacts)),
            km.Transition("infectious", "recovered", 365 / 7),
        ]
        compartments = ["maternal", "susceptible", "infectious", "recovered"]
        return km.CompartmentModel(80, compartments, ["infectious"], processes, births=9_943_749 / 80)

    sera = km.Serology(rows["age"], rows["VZVres"], 1)
    return {"model_at": model_at, "data": sera, "bounds": {"q": (0.01, 1)}, "observe": ["infectious", "recovered"]}
