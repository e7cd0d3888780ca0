"""Steady states of models with parts that cross their thresholds apart."""

import math

import numpy as np
import pytest

import kermack as km

DEATH = 0.02


def ageless(compartments, infected, processes):
    return km.CompartmentModel(math.inf, compartments, infected, processes, births=DEATH, mortality=DEATH)


def test_a_group_folds_back_after_another_is_saturated():
    share, first, again, leaving = 0.2, 0.4, 4.0, 1 + DEATH
    processes = [
        km.Dose("S", "s", age=0, coverage=share),
        km.Infection("S", "I", by="I", contacts=10 / (1 - share)),
        km.Transition("I", "S", 1),
        km.Infection("s", "i", by="i", contacts=first / share),
        km.Infection("r", "i", by="i", contacts=again / share),
        km.Transition("i", "r", 1),
    ]
    states = ageless(["S", "I", "s", "i", "r"], ["I", "i"], processes).equilibria().all_endemic
    # In the small group, first s + again (1 - s - i) = leaving, with s = DEATH / (DEATH + first i).
    roots = np.roots([again * first, again * DEATH - (again - leaving) * first, (leaving - first) * DEATH])
    assert [state.share("i") / share for state in states] == pytest.approx([0, *sorted(roots)], rel=1e-8)
    assert [state.share("I") for state in states] == pytest.approx([(1 - share) * (1 - leaving / 10)] * 3, rel=1e-8)


@pytest.mark.parametrize("contacts", [3.001, 3.1, 3.5])
def test_a_strain_that_only_just_loses_is_absent(contacts):
    processes = [
        km.Infection("S", "I", by="I", contacts=3),
        km.Infection("S", "J", by="J", contacts=contacts),
        km.Transition("I", "S", 1),
        km.Transition("J", "S", 1),
    ]
    (state,) = ageless(["S", "I", "J"], ["I", "J"], processes).equilibria().all_endemic
    assert state.share("I") == 0
    assert state.share("J") == pytest.approx(1 - (1 + DEATH) / contacts, rel=1e-8)


def test_a_weight_of_zero_does_not_keep_boosting_from_being_rescaled():
    processes = [
        km.Infection("S", "I", by="I", contacts=5),
        km.Transition("I", "W", 1),
        km.Infection("W", "R", by={"I": 1, "R": 0}, contacts=5),
    ]
    boosting = ageless(["S", "I", "W", "R"], ["I"], processes).scaled_to(10).processes[-1]
    assert boosting.contacts.values.item() == pytest.approx(10 * (1 + DEATH))
