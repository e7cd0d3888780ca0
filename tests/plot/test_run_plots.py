import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import kermack as km

UNIT = km.kernels.Exponential(1)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("of", ["cases", "vaccinated"])
def test_a_long_run_with_vaccination_ends_at_its_guide(of):
    model = km.AgeOfInfection(UNIT, 3, infected=0.01, vaccination=km.Steps([0, 4], [0.1]))
    curve, level = model.simulate(60).plot(of=of).lines[:2]
    assert level.get_ydata()[0] == approx(curve.get_ydata()[-1], rel=1e-5)


def test_only_a_steady_endemic_run_has_an_equilibrium():
    def drawn(**seasons):
        model = km.Endemic(2 * UNIT, 1, infected=0.01, immunity=km.kernels.Dirac(20), **seasons)
        return model.simulate(5).plot(of="susceptible")

    assert drawn().lines[1].get_ydata()[0] == approx(1 / 2)  # N / R0
    assert len(drawn(over_time=km.Steps([0, 1, 2], [1, 0.5]), period=2).lines) == 1


def test_the_season_has_mean_one_over_one_period():
    ax = km.load_scenario("chikungunya").model.next_generation().plot(time_unit="years")
    assert (ax.get_xlim(), ax.get_xlabel(), legend(ax)) == ((0, 1), "time (years)", ["new cases", "mean"])
    assert np.trapezoid(ax.lines[0].get_ydata(), ax.lines[0].get_xdata()) == approx(1, abs=1e-5)


def test_a_fixed_delay_is_an_arrow_at_its_age():
    ax = (0.25 * km.kernels.Dirac(30) + 0.75 * UNIT).plot()
    assert legend(ax) == ["mass 0.25 at age 30", "mean 8.25"]
    assert ax.get_xlim()[1] > 30
