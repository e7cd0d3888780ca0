import math

import numpy as np
import pandas as pd
import pytest

import kermack as km

UNIT = km.kernels.Exponential(1)
YEARS = km.Population(np.arange(100.0, 15, -1), edges=range(85))


def test_regrouping_loses_nobody():
    grouped = YEARS.regroup([0, 20, 65])
    assert grouped.groups == ("0-19", "20-64", "65+")
    assert grouped.to_series()["65+"] == YEARS.values[65:].sum()
    assert grouped.values.tolist() == [YEARS.values[k].sum() for k in (slice(20), slice(20, 65), slice(65, None))]
    with pytest.raises(km.ModelError, match="open class 84"):
        YEARS.regroup([0, 90])
    with pytest.raises(km.ModelError, match="younger"):
        YEARS.regroup([5, 20])
    with pytest.warns(km.ModelWarning, match="shared out evenly"):
        assert grouped.regroup([0, 5]).values[0] == grouped.values[0] / 4


def test_a_matrix_keeps_its_total_contacts():
    matrix = km.ContactMatrix(np.random.default_rng(1).random((4, 4)), edges=[0, 10, 20, 60])
    sizes = YEARS.regroup(matrix).values
    totals = sizes[:, None] * matrix.values
    reciprocal = sizes[:, None] * matrix.reciprocal(YEARS).values
    np.testing.assert_allclose(reciprocal, (totals + totals.T) / 2)
    merged = matrix.regroup([0, 20], YEARS)
    assert merged.edges.tolist() == [0, 20, math.inf]
    assert merged.values[0, 1] * sizes[:2].sum() == pytest.approx(totals[:2, 2:].sum())
    with pytest.raises(km.ModelError, match="edge 15 cuts"):
        matrix.regroup([0, 15], YEARS)


def test_a_transposed_matrix_is_noticed():
    sizes = np.array([900.0, 700, 500, 300, 100, 50])
    contacts = km.proportionate_contacts([5, 4, 3, 3, 2, 1], sizes)
    km.MultiGroup(UNIT, contacts, sizes)
    with pytest.warns(km.ModelWarning, match="transposed"):
        km.MultiGroup(UNIT, contacts.T, sizes)


def test_real_matrices_are_noticed_only_when_transposed(data):
    for contacts, people, edges in [
        ("us_epistorm_contacts.csv", "us_single_year_pop.csv", None),
        ("china_prem2021_contacts.csv", "china_single_year_pop.csv", range(0, 80, 5)),
    ]:
        population = km.read_population(data / people)
        km.read_contacts(data / contacts, edges).reciprocal(population)
        with pytest.warns(km.ModelWarning, match="transposed"):
            km.read_contacts(data / contacts, edges, transpose=True).reciprocal(population)


def test_pandas_objects_are_matched_by_label():
    # The attack rates solve the final size relation with a vanishing seed.
    names = ["young", "old"]
    contacts = pd.DataFrame([[1, 1.5], [0.5, 0.5]], names, names)
    model = km.MultiGroup(UNIT, contacts[names[::-1]], pd.Series({"old": 3000, "young": 1000}))
    assert model.final_size().to_frame()["attack_rate"].to_dict() == pytest.approx(
        {"young": 0.76600734, "old": 0.45763879}
    )
    with pytest.raises(km.ModelError, match="labelled"):
        km.MultiGroup(UNIT, contacts, pd.Series({"old": 3000, "child": 1000}))
    assert km.Steps([0, 5, 10], pd.Series({"5-9": 2.0, "0-4": 1.0})).values.tolist() == [1, 2]


def test_a_matrix_as_a_transmission_rate():
    rate = km.ContactMatrix([[1, 2], [3, 4]], ["0-9", "10+"]).transmission(max_age=50)
    assert rate.values.tolist() == [[1 / 10, 3 / 10], [2 / 40, 4 / 40]]
    older = km.ContactMatrix([[1, 2], [3, 4]], ["0-74", "75+"]).transmission(max_age=75)
    assert older.values.tolist() == [[1 / 75]]


def test_labels_count_even_when_edges_are_given():
    series = pd.Series({"0-4": 1, "10+": 3, "5-9": 2})
    assert km.Population(series, edges=[0, 5, 10]).values.tolist() == [1, 2, 3]
    frame = pd.DataFrame(np.outer(series, series), series.index, series.index)
    assert km.ContactMatrix(frame, edges=[0, 5, 10]).values[1].tolist() == [2, 4, 6]
    assert km.Steps([0, 5, 10, 20], pd.Series([3, 2, 1], [10, 5, 0])).values.tolist() == [1, 2, 3]


def test_arithmetic_keeps_the_labels():
    home, school = km.ContactMatrix([[1, 2], [3, 4]], ["a", "b"]), km.ContactMatrix([[0, 0], [0, 10]], ["b", "a"])
    total = home / 2 + np.float64(2) * school
    assert (total.groups, total.values.tolist()) == (("a", "b"), [[20.5, 1], [1.5, 2]])
    assert (0.5 * YEARS).edges.tolist() == YEARS.edges.tolist()
    assert (np.array([[1], [2]]) * home).values.tolist() == [[1, 2], [6, 8]]
    people, coverage = km.Population([10, 20, 40], list("abc")), pd.Series([0.75, 0.5, 0.25], list("cab"))
    for covered in (people * coverage, coverage * people):
        assert (covered.groups, covered.values.tolist()) == (("a", "b", "c"), [5, 5, 30])
    assert ((people - covered) / people).values.tolist() == [0.5, 0.75, 0.25]


def test_axes_named_contact_and_participant_are_turned_once():
    ages = ["0-19", "20+"]
    frame = pd.DataFrame([[8, 2], [5, 9]], ages, ages).rename_axis(index="contact", columns="participant")
    for options in ({}, {"edges": [0, 20]}):
        with pytest.warns(km.ModelWarning, match="turned"):
            assert km.ContactMatrix(frame, **options).values.tolist() == [[8, 5], [2, 9]]
        assert km.ContactMatrix(frame.T, **options).values.tolist() == [[8, 5], [2, 9]]
    with pytest.warns(km.ModelWarning, match="may have the participants in its columns"):
        assert km.ContactMatrix(frame.rename_axis(columns=None)).values.tolist() == [[8, 2], [5, 9]]


def test_a_bare_population_beside_groups_that_were_sorted_is_warned_of():
    ages = ["0-4", "10+", "5-9"]
    contacts = 0.5 * km.ContactMatrix(pd.DataFrame(np.eye(3) + 1, ages, ages))

    def model(population):
        return km.MultiGroup(
            contacts=contacts, population=population, infectivity=km.kernels.Exponential(1), infected=1
        )

    for use in (model, contacts.reciprocal):
        with pytest.warns(km.ModelWarning, match="given in another order"):
            use([100, 900, 200])
    labelled = model(pd.Series([100, 900, 200], ages))
    assert labelled.population.tolist() == [100, 200, 900]
    labelled.final_size()  # it warns of nothing


def test_edges_may_not_run_past_the_end_of_a_population():
    people = km.Population([10] * 5, edges=range(0, 51, 10))
    for end in (80, 100):
        with pytest.raises(km.ModelError, match="only the ages 0 to 50"):
            people.regroup([0, 20, 40, end])
    with pytest.warns(km.ModelWarning, match="nobody aged 50 or more"):
        people.regroup([0, 20, 40])
    assert people.regroup([0, 20, 40, 50]).values.tolist() == [20, 20, 10]
