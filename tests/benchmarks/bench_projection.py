"""Projections against SciPy's `solve_ivp` on ageing classes, which is how ODE packages treat age."""

import numpy as np
from compartment_models import HEPATITIS_CONTACTS, hepatitis, measles, seirs
from measure import Row, megabytes, ratio
from scipy.integrate import solve_ivp

import kermack as km

CARRIAGE = km.cases.edmunds_carriage
CARRIERS_UNDER_5 = 0.006797063  # at t = 50, from a separate cohort code extrapolated to 1e-7


def ageing_classes(before, per_year):
    """The birth-dose case, with people ageing from class to class at the rate 1 / width."""
    ages = (np.arange(75 * per_year) + 0.5) / per_year
    start = np.array([before.people(name, ages) for name in before.compartments]) / per_year
    group = np.searchsorted(HEPATITIS_CONTACTS.edges, ages) - 1
    carriage, mothers = CARRIAGE(ages), (ages > 18) / 57

    def slope(t, flat):
        s, v, latent, acute, carrier, _ = x = flat.reshape(6, -1)
        infected = (HEPATITIS_CONTACTS.values @ np.bincount(group, acute + 0.16 * carrier))[group] * s
        change = -per_year * x
        change[:, 1:] += per_year * x[:, :-1]
        inherited = mothers @ (0.729486 * acute + 0.111834 * carrier)
        change[:3, 0] += [0.1 * (1 - inherited), 0.9, 0.1 * inherited]
        change[0] += 0.02 * v - infected
        change[1] -= 0.02 * v
        change[2] += infected - 6 * latent
        change[3] += 6 * latent - 4 * acute
        change[4] += 4 * carriage * acute - 0.025 * carrier
        change[5] += 4 * (1 - carriage) * acute + 0.025 * carrier
        return change.ravel()

    def run():
        end = solve_ivp(slope, (0, 50), start.ravel(), t_eval=np.arange(51), rtol=1e-6, atol=1e-10).y[:, -1]
        return end.reshape(6, -1)[4, : 5 * per_year].sum() / 5

    return run


def seasonal_measles():
    """Sixteen classes of five years, mixing mostly with their own age and most of all at school."""
    middle = np.arange(2.5, 80, 5)
    at_school = (middle > 5) & (middle < 20)
    values = 0.3 + 2 * np.exp(-np.abs(middle[:, None] - middle) / 5) * (1 + 2 * np.outer(at_school, at_school))
    contacts = km.ContactMatrix(values, edges=np.arange(0, 81, 5))
    contacts = 12 / measles(contacts=contacts).reproduction_number() * contacts
    model = measles(contacts=contacts, over_time=lambda t: 1 + 0.08 * np.cos(2 * np.pi * t))
    start = measles(contacts=contacts).equilibria().endemic
    return lambda years=50: model.simulate(years, start, rtol=1e-3)


def seirs_as_ode(model):
    def slope(t, x):
        leaving = np.array([model.processes[0].rate * x[2], 365 / 2, 73, *[6] * 6]) * x
        return np.roll(leaving, 1) - leaving + 0.02 * (np.eye(9)[0] - x)

    return lambda: solve_ivp(slope, (0, 5), [0.4, 0.001, 0, 0.599, *[0] * 5], rtol=1e-6, atol=1e-12)


def rows():
    before = hepatitis(0, 1, CARRIAGE, 0.02).equilibria().endemic
    model = hepatitis(0, 0.1, CARRIAGE, 0.02)

    def birth_dose(years=50):
        return model.simulate(years, before).share("carrier", (0, 5))[-1]

    monthly, yearly = ageing_classes(before, 12), ageing_classes(before, 1)
    errors = [abs(run() / CARRIERS_UNDER_5 - 1) for run in (birth_dose, monthly, yearly)]
    yield Row("birth dose, error / 1e-4", errors[0] / 1e-4, 1, f"monthly {errors[1]:.1%}, yearly {errors[2]:.0%}")
    yield ratio("birth dose / monthly classes", birth_dose, monthly, 1)
    yield ratio("birth dose / yearly classes (the goal is 1)", birth_dose, yearly)
    yield ratio("birth dose, 500 years / 50", lambda: birth_dose(500), birth_dose, 12)
    seasonal = seasonal_measles()
    yield ratio("seasonal measles, 16 classes / birth dose", seasonal, birth_dose, 50)
    yield Row("seasonal measles, MB", megabytes(seasonal), 500)
    yield ratio("seasonal measles, 50 years / 5", seasonal, lambda: seasonal(5), 12)
    ode = seirs(3, 6)
    yield ratio("age-free SEIRS / solve_ivp", lambda: ode.simulate(5, {"E": 0.001, "R0": 0.599}), seirs_as_ode(ode))
