"""Compartment models that tests and benchmarks share."""

import math

import numpy as np

import kermack as km

HEPATITIS_CONTACTS = km.cases.hepatitis_b().processes[4].rate
MEASLES_CONTACTS = km.ContactMatrix(73 * np.array([[2, 1.5, 4], [0.5, 9, 5], [0.25, 1.25, 8]]), edges=[0, 5, 20, 80])


def default_carriage(age):
    return 0.176501 * np.exp(-0.787711 * age) + 0.02116


def hepatitis(vaccination=0.1, unprotected=0.59, carriage=default_carriage, waning=0.1, programme=()):
    """Written out by hand, so that it can be held against the ready-made cases."""
    processes = [
        km.Dose("susceptible", "vaccinated", age=0, coverage=1 - unprotected),
        *programme,
        km.Inheritance("susceptible", "latent", {"acute": 0.729486, "carrier": 0.111834}, km.Steps([18, 75], [1])),
        km.Infection("susceptible", "latent", by={"acute": 1, "carrier": 0.16}, rate=HEPATITIS_CONTACTS),
        km.Transition("susceptible", "vaccinated", vaccination),
        km.Transition("vaccinated", "susceptible", waning),
        km.Transition("latent", "acute", 6.0),
        km.Transition("acute", "carrier", lambda a: 4 * carriage(a)),
        km.Transition("acute", "recovered", lambda a: 4 * (1 - carriage(a))),
        km.Transition("carrier", "recovered", 0.025),
    ]
    names = ["susceptible", "vaccinated", "latent", "acute", "carrier", "recovered"]
    return km.CompartmentModel(75, names, ["latent", "acute", "carrier"], processes)


def measles(coverage=0.0, contacts=MEASLES_CONTACTS, over_time=None, max_age=80, **options):
    processes = [
        km.Infection("S", "E", by="I", contacts=contacts, over_time=over_time),
        km.Transition("E", "I", 365 / 8),
        km.Transition("I", "R", 73),
        km.Dose("S", "R", age=1, coverage=coverage),
    ]
    return km.CompartmentModel(max_age, ["S", "E", "I", "R"], ["E", "I"], processes, **options)


def leaky_vaccine(beta=30.0):
    """An ODE model with two endemic states below threshold."""
    processes = [
        km.Infection("S", "I", by="I", rate=beta),
        km.Infection("V", "I", by="I", rate=beta / 4),
        km.Transition("I", "S", 10),
        km.Transition("S", "V", 3),
        km.Transition("V", "S", 0.2),
    ]
    return km.CompartmentModel(math.inf, ["S", "V", "I"], ["I"], processes, births=0.1, mortality=0.1)


def seirs(r0, stages=1, immunity=1.0):
    """An ODE model: latent for 2 days, infectious for 5, and then immune for an Erlang time."""
    onset, recovery, mortality = 365 / 2, 365 / 5, 0.02
    immune = [f"R{k}" for k in range(stages)]
    beta = r0 * (onset + mortality) * (recovery + mortality) / onset
    processes = [km.Infection("S", "E", by="I", rate=beta), km.Transition("E", "I", onset)]
    processes.append(km.Transition("I", immune[0], recovery))
    processes += [km.Transition(a, b, stages / immunity) for a, b in zip(immune, [*immune[1:], "S"], strict=True)]
    return km.CompartmentModel(math.inf, ["S", "E", "I", *immune], ["E", "I"], processes, mortality, mortality)
