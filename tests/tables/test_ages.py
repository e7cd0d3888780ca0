import math
from io import StringIO

import pandas as pd
import pytest

import kermack as km
from kermack._age_labels import age_range

INF = math.inf


def population(labels):
    return km.read_population(StringIO("age\tpeople\n" + "".join(f"{label}\t10\n" for label in labels)))


@pytest.mark.parametrize(
    "labels",
    [
        "Under 1 year|1 to 4 years|5 to 9 years|10 years and over",
        "Less than one year|1-4 years old|Aged 5-9|Age 10+",
        ".Under 1 year|.1 to 4 years|.5 to 9 years|.10 years and over",
        "unter 1 Jahr|1 bis unter 5 Jahre|5- bis 9-Jährige|10 Jahre und älter",
        "unter 1|1 - unter 5|von 5 bis 9 Jahren|ab 10 Jahren",
        "Moins d'un an|1 à 4 ans|de 5 à moins de 10 ans|10 ans et plus",
        "0 an|1-4 ans|entre 5 et 9 ans|plus de 9 ans",
        "Menos de 1 año|De 1 a 4 años|entre 5 y 9 años|10 y más años",
        "meno di 1 anno|da 1 a 4 anni|5-9 anni|10 anni e più",
        "Menos de 1 ano|1 a 4 anos|5 a 9 anos de idade|10 anos ou mais",
        "Y_LT1|Y1-4|Y5-9|Y_GE10",
        "Y_LT1|Y1T4|Y5T9|Y_OPEN",
        "AGELT1|AGE1-4|AGE5-9|AGE10PLUS",
        "00-00|01-04|YEARS05-09|>9",
        "(-1, 0]|(0, 4]|(4, 9]|(9, inf]",
        "0-1|1-5|5-10|>10",
    ],
)
def test_the_same_classes_in_six_languages_and_in_codes(labels):
    labels = labels.split("|")
    edges = [0, 1, 5, 10, INF]  # what the labels say
    assert population(labels).edges.tolist() == edges
    assert population(labels[::-1]).edges.tolist() == edges
    assert km.Population([1, 2, 3, 4], labels).edges.tolist() == edges


@pytest.mark.parametrize(
    ("label", "ages"),
    [("1-Jährige", (1, 2)), ("2-year-olds", (2, 3)), ("110+", (110, INF)), ("100 e più", (100, INF)), ("Y7", (7, 8))],
)
def test_a_label_by_itself(label, ages):
    assert age_range(label) == ages


@pytest.mark.parametrize(
    "name", ["DE1", "AB1", "AN2", "A1", "open", "2020", "UNK", "Total", "-1", "5 months", "1 und 2"]
)
def test_names_and_codes_are_no_ages(name):
    assert age_range(name) is None


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        (["0-14", "15-64", ">64"], [0, 15, 65, INF]),
        (["0-14", "15-64", "over 65"], [0, 15, 65, INF]),
        (["0-15", "15-65", "65-90"], [0, 15, 65, 90]),
        (["(0,15]", "(15,65]", "(65,90]"], [0, 15, 65, 90]),
        (["Y_LT1", "Y1", "Y2", "Y_OPEN"], [0, 1, 2, 3, INF]),
        ([".0", ".1", ".2", ".3+"], [0, 1, 2, 3, INF]),
    ],
)
def test_neighbours_show_where_a_class_begins(labels, edges):
    assert population(labels).edges.tolist() == edges


def test_the_classes_of_pandas_hold_the_ages_that_were_cut():
    counts = pd.Series(pd.cut(range(20), [-1, 4, 9, 19])).value_counts()
    table = km.Population(counts)
    assert (table.edges.tolist(), table.values.tolist()) == ([0, 5, 10, 20], [5, 5, 10])


@pytest.mark.parametrize("labels", [["0-17", "18-64", "64+"], ["[0,4]", "(4,9]", "(9,14]"]])
def test_a_limit_that_could_be_a_year_later_is_warned_of(labels):
    with pytest.warns(km.ModelWarning, match="leave no doubt"):
        population(labels)


def test_classes_with_a_gap_are_refused():
    with pytest.raises(km.ModelError, match="do not meet"):
        population(["0 à 4 ans", "10 à 14 ans", "15 ans et plus"])
