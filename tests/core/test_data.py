"""Each expected value is a small sum, or is read off a calendar."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import kermack as km

BANDS = km.Serology([5, 0, 5, 10], [1, 2, 3, 4], [5, 6, 7, 8], upper=[10, 5, 10, math.inf])


def test_pooling_loses_nobody():
    assert BANDS.pooled().to_frame().iloc[1].tolist() == [5, 10, 4, 12, 1 / 3]
    merged = BANDS.pooled([0, 10])
    assert (merged.upper.tolist(), merged.tested.tolist()) == ([10, math.inf], [18, 8])
    with pytest.raises(km.ModelError, match="cuts the band"):
        BANDS.pooled([0, 7])
    with pytest.raises(km.ModelError, match="begin them lower"):
        BANDS.pooled([5, 10])


def test_between_keeps_the_lower_limit_only():
    assert km.Serology([1, 2, 3], [0, 1, 1], 1).between(1, 3).age.tolist() == [1, 2]
    with pytest.warns(km.ModelWarning, match="partly"):
        assert BANDS.between(2, 10).positive.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: km.Serology([1], [3], [2]), "more positives than tests"),
        (lambda: km.Serology([1], [0.5], [2]), "whole number"),
        (lambda: km.Serology([1, 2], [1], [2, 2]), "one value for each"),
        (lambda: km.Serology([5], [1], [2], upper=[4]), "lower limit"),
        (lambda: km.Counts([1, -1]), "not negative"),
        (lambda: km.Counts([1, 2, 3], ["2020-01-01", "2020-01-02", "2020-01-04"]), "gap"),
        (lambda: km.Counts([1, 2], ["2020-01-02", "2020-01-01"]), "must rise"),
        (lambda: km.Counts([1, 2], [1, 2]), "must be dates"),
        (lambda: km.Counts([[1, 2]], groups=["a", "a"]), "different name"),
        (lambda: km.Counts(pd.Series([1, 2, 3], index=[1, 2, 4])), "even steps"),
        (lambda: km.Counts(pd.DataFrame({"date": pd.date_range("2020", periods=2), "n": [1, 2]})), "set_index"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(km.ModelError, match=message):
        make()


@pytest.mark.parametrize(("step", "days"), [("D", 1), ("W", 7), ("4W", 28), ("MS", 30.4375), ("ME", 30.4375)])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_pandas_and_back(step, days, zone):
    index = pd.date_range("2021-02-01", periods=3, freq=step, tz=zone)
    counts = km.Counts(pd.DataFrame({"a": [1, None, 3], "b": [4, 5, 6]}, index=index, dtype="Int64"))
    for found in (counts, km.Counts(counts.to_frame())):
        np.testing.assert_array_equal(found.values, [[1, 4], [math.nan, 5], [3, 6]])
        assert (found.groups, found.spacing, found.dates.tolist()) == (("a", "b"), days, list(index.date))


def test_a_masked_count_is_missing():
    assert np.isnan(km.Counts(np.ma.masked_equal([3, -9], -9)).values[1])


def test_the_plots_show_exact_intervals_and_dates():
    bars = km.Serology([1, 2, 3], [0, 4, 9], 9).plot().containers[0].lines[2][0].get_segments()
    for bar, positive in zip(bars, (0, 4, 9), strict=True):
        assert bar[:, 1] == pytest.approx(tuple(binomtest(positive, 9).proportion_ci()))
    counts = km.Counts([3, None, 5], ["2020-01-06", "2020-01-13", "2020-01-20"])
    assert counts.plot().lines[0].get_xdata().tolist() == counts.dates.tolist()
    plt.close("all")
