"""Shares of negatives in a serosurvey, and sums of running totals."""

from io import StringIO

import pytest

import kermack as km


def survey(header, values=("80", "50", "10"), **options):
    rows = "".join(f"{age},200,{value}\n" for age, value in enumerate(values, 1))
    return km.read_serology(StringIO(f"age,tested,{header}\n{rows}"), **options)


@pytest.mark.parametrize(
    "header", ["% negative", "seronegative (%)", "percent susceptible", "% non-reactive", "% not immune", "% IgG-"]
)
def test_a_share_of_negatives_leaves_the_rest_positive(header):
    assert survey(header).positive.tolist() == [40, 100, 180]


def test_percentages_in_the_cells_of_negatives():
    assert survey("negative", ("80%", "50%", "10%")).positive.tolist() == [40, 100, 180]


@pytest.mark.parametrize("header", ["% IgG+", "% positive of HIV negative", "seroprevalence in HIV negative"])
def test_a_share_of_positives_stays_one(header):
    assert survey(header).positive.tolist() == [160, 100, 20]


def test_a_doubtful_share_is_questioned():
    with pytest.warns(UserWarning, match="read as the share who test negative"):
        survey("prevalence in HIV negative")
    with pytest.raises(km.ModelError, match="no share of positives"):
        survey("% equivocal")


def test_a_running_total_that_drops_out_of_a_sum_is_questioned():
    rows = "day,region,cases\n1,a,10\n1,b,4\n2,a,30\n3,a,50\n3,b,9"
    with pytest.warns(UserWarning, match="'2' has fewer rows"):
        km.read_counts(StringIO(rows), cumulative=True, repeats="sum")
    late = km.read_counts(StringIO(rows.replace("1,b,4\n", "")), cumulative=True, repeats="sum")
    assert late.values.tolist() == [10, 20, 29]
