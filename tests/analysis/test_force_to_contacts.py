"""Rates of transmission from a fitted force of infection, where infants have maternal antibody."""

import numpy as np
import pytest

import kermack as km

SERA = km.Serology([1, 3, 6, 10, 15, 25, 40], positive=[9, 33, 58, 77, 86, 93, 97], tested=100)
EDGES, RECOVERY = [0, 5, 20, 80], 50


@pytest.mark.parametrize("shape", [EDGES, "farrington"])
def test_the_infectious_are_those_who_seroconvert(shape):
    fitted = km.fit_force(SERA, shape, maternal=0.5)
    susceptible = np.append(1, 1 - fitted.curve(EDGES[1:]))
    forces = -np.diff(np.log(susceptible)) / [4.5, 15, 60]
    rates = km.contacts_from_force(EDGES, fitted, RECOVERY, "diagonal")
    np.testing.assert_allclose(rates.values @ -np.diff(susceptible) / RECOVERY, forces, rtol=1e-9)
    assert rates.edges.tolist() == EDGES


def test_a_class_within_maternal_antibody_is_refused():
    with pytest.raises(km.ModelError, match="maternal antibody lasts until 0.5"):
        km.contacts_from_force([0, 0.5, 80], km.fit_force(SERA, maternal=0.5), RECOVERY)
