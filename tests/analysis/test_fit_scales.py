"""Draws on very unequal scales, measures that turn near a limit, and dates with many maxima."""

import numpy as np
import pytest
from scipy import stats

import kermack as km
from kermack.analysis.fitting.fit import fit_function


def test_draws_keep_their_spread_where_one_parameter_is_far_finer_than_its_bounds():
    counts, exposure = np.array([400, 900]), np.array([4e10, 900])
    found = fit_function(
        lambda x, data, rtol: exposure * [x["beta"], x["share"]], km.Counts(counts), {"beta": (0, 1), "share": (0, 2)}
    )
    means = found.draws(400).to_numpy() * exposure
    assert means.std(axis=0) == pytest.approx(stats.gamma(counts + 1).std(), rel=0.12)


def test_a_measure_that_turns_just_inside_a_limit_reaches_its_extreme():
    found = fit_function(lambda x, data, rtol: np.array([x["mean"]]), km.Counts([100]), {"mean": (1, 500)}, build=dict)
    low, high = found.interval("mean")
    turn = high - 0.1 * (high - low)
    assert found.interval(lambda x: (x["mean"] - turn) ** 2) == pytest.approx((0, (low - turn) ** 2), abs=1e-4)


@pytest.mark.filterwarnings("ignore:the likelihood has another maximum")
def test_the_interval_of_a_lone_date_spans_every_maximum_that_is_likely_enough():
    days, counts = np.arange(1, 17), np.array([10, 5, 10, 10, 4, 10, 10, 4, 10, 10, 3, 10, 10, 5, 10, 10])

    def means(date):
        return 10 - 5 * np.clip(np.minimum(days, date + 1) - np.maximum(days - 1, date), 0, 1)

    dates = np.linspace(0, 15, 3001)
    logs = stats.poisson.logpmf(counts, means(dates[:, None])).sum(axis=1)
    likely = dates[logs > logs.max() - stats.chi2.ppf(0.95, 1) / 2]
    found = fit_function(lambda x, data, rtol: means(x["date"]), km.Counts(counts), {"date": (0, 15)})
    assert found.interval("date") == pytest.approx((likely[0], likely[-1]), abs=0.005)
