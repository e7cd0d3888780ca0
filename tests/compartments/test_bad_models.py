"""A mistake is refused, and the message names the process."""

import math

import pytest

import kermack as km

SPREAD = km.Infection("S", "I", "I", rate=1)


def model(*processes, max_age=50, **options):
    return km.CompartmentModel(max_age, ["S", "I", "R"], ["I"], [SPREAD, *processes], **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model(km.Transition("I", "Q", 1)), r"Transition I -> Q: 'Q'.*Known: S, I, R"),
        (lambda: model(km.Infection("R", "I", "sick", rate=1)), r"Infection R -> I: 'sick'.*Known: S, I, R"),
        (lambda: km.Infection("S", "I", "I"), "Infection S -> I needs either rate or contacts, but has neither"),
        (lambda: km.Infection("S", "I", "I", 1, 1), "Infection S -> I needs either rate or contacts, but has both"),
        (lambda: km.Infection("S", "I", "I", contacts=[[1, 2], [3, 4]]), "contacts of Infection S -> I must be"),
        (lambda: km.Dose("S", "R", 1, 90), "coverage of Dose S -> R must be at most 1"),
        (lambda: km.Dose("S", "R", 1, 0.9, over_time=km.Steps([0, 7, 9], [1, 2])), "Dose S -> R is 1.8 at time 7"),
        (lambda: model(km.Dose("S", "R", 1, 0.5, over_time=lambda t: t)).frozen(3), "Dose S -> R is 1.5 at time 3"),
        (lambda: model(km.Inheritance("S", "I", {"I": 1.2})), "chance of Inheritance S -> I is 1.2"),
        (lambda: model(km.Transition("S", "I", 0.1)), "Transition S -> I leads into the infected compartment"),
        (lambda: model(km.Infection("S", "I", "R", rate=1)), "'R' is not among the infected"),
        (lambda: model(km.Campaign("S", "I", 1, (0, 5), 0.1)), "Campaign S -> I leads into the infected"),
        (lambda: model(km.Dose("S", "R", 60, 0.5)), "Dose S -> R is at age 60, which nobody reaches"),
        (lambda: km.Campaign("S", "R", 1, (5, 1), 0.1), "ages of Campaign S -> R must be sorted"),
        (lambda: km.CompartmentModel(9, ["I", "S"], ["I"], [SPREAD]), "newborns enter the first"),
        (lambda: model(max_age=math.inf).equilibria(), "some people never die"),
        (lambda: model(km.Inheritance("S", "I", {"I": 1}, km.Steps([60, 70], [1]))).equilibria(), "fertility of Inh"),
        (
            lambda: model(km.Transition("I", "R", 1, over_time=math.cos)).frozen(3),
            r"Transition I -> R is -0.98.* time 3",
        ),
        (lambda: km.AgeStructuredModel(9, [km.Transition("I", None, 1, over_time=math.exp)]), "over_time"),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises(km.ModelError, match=message):
        build()


def test_ages_that_a_table_does_not_cover_are_warned_of():
    with pytest.warns(km.ModelWarning, match="cover only the ages 0 to 40"):
        model(km.Infection("R", "I", "I", contacts=km.ContactMatrix([[1]], edges=[0, 40])))
    with pytest.warns(km.ModelWarning, match="mortality ends at age 40"):
        model(mortality=km.Steps([0, 40], [0.01]))
