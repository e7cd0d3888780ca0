"""A refit to a force that was fitted with maternal antibody gives back the fitted share with antibodies."""

import numpy as np
import pytest

import kermack as km

EDGES, MATERNAL = [0, 5, 20, 80], 0.5
SERA = km.Serology([1, 2, 4, 7, 12, 18, 30, 50], positive=[3, 14, 42, 70, 88, 94, 97, 99], tested=100)
RECOVERY = km.Transition("I", "R", 52)


def with_a_compartment():
    loss = km.Dose("M", "S", age=MATERNAL, coverage=1)
    return km.CompartmentModel(80, list("MSIR"), ["I"], [loss, km.Infection("S", "I", by="I", rate=1), RECOVERY])


def with_a_susceptibility():
    infection = km.Infection("S", "I", by="I", rate=1, susceptibility=km.Steps([0, MATERNAL, 80], [0, 1]))
    return km.CompartmentModel(80, list("SIR"), ["I"], [infection, RECOVERY])


@pytest.mark.parametrize(("build", "shape"), [(with_a_compartment, "farrington"), (with_a_susceptibility, EDGES)])
def test_the_hazard_to_each_edge_is_that_of_the_fit(build, shape):
    fit = km.fit_force(SERA, shape, maternal=MATERNAL)
    state = km.refit_contacts(build(), fit, EDGES, pattern="susceptible").equilibria().endemic
    hazards = np.cumsum(state.force([3, 10, 40]) * [4.5, 15, 60])
    assert hazards == pytest.approx(-np.log1p(-fit.curve(EDGES[1:])), rel=1e-6)


def test_a_class_that_nobody_is_infected_in_is_refused():
    fit = km.fit_force(SERA, maternal=MATERNAL)
    with pytest.raises(km.ModelError, match="maternal antibody lasts until 0.5"):
        km.refit_contacts(with_a_compartment(), fit, [0, 0.5, 80])
