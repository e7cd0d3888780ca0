import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import font_manager

import kermack as km
import kermack.plot


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_an_outbreak_shows_groups_final_size_and_dates():
    model = km.cases.influenza_italy(changes={7: 0.5})
    run, given = model.simulate(30, 0.1), plt.subplots()[1]
    assert run.plot(given, time_unit="days") is given
    assert legend(given) == [*model.groups, "final size", "contacts change"]
    assert given.get_xlabel() == "time (days)"
    np.testing.assert_array_equal([line.get_ydata() for line in given.lines[:5]], run.susceptible.T)
    assert [line.get_ydata()[0] for line in given.lines[5:10]] == model.final_size(0.1).susceptible.tolist()
    assert given.lines[10].get_xdata()[0] == 7
    with pytest.raises(km.ModelError, match="Did you mean 'incidence'"):
        run.plot(of="incidense")


def test_many_groups_keep_a_short_legend():
    model = km.MultiGroup(km.kernels.Exponential(1), np.full((85, 85), 0.03), np.ones(85), 0.01)
    assert len(legend(model.simulate(5, 0.5).plot(of="cases"))) <= 21
    assert [bar.get_height() for bar in model.final_size().plot().patches] == model.final_size().attack_rate.tolist()


def test_functions_of_age():
    result = km.cases.hepatitis_b().next_generation()
    line = result.plot().lines[2]
    assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=1e-3)
    assert legend(result.plot(of="reproductive_value")) == ["latent", "acute", "carrier"]
    assert "recovery (-0.92)" in legend(result.elasticities.plot())


def test_the_endemic_model():
    model = km.cases.sars()
    found = model.stability()
    (growing,) = (line for line in found.plot().lines if line.get_label() == "growing root")
    assert growing.get_xdata().tolist() == [found.growth_rate] * 2 == found.to_frame()["growth_rate"][:2].tolist()
    assert model.simulate(100, 1).plot().lines[1].get_ydata()[0] == model.equilibria(1).endemic.force


def test_a_volterra_solution():
    solution = km.solve_volterra(lambda t: 1.0, lambda t: 1.0, 1, 0.05)
    assert (
        solution.plot().lines[0].get_ydata()[-1] == solution.to_frame()["x"].iloc[-1] == pytest.approx(np.e, rel=1e-5)
    )


def test_sweeps_are_drawn_with_their_thresholds():
    # The threshold 0.58454 is a reference value of tests/cases/test_hepatitis.py.
    def swept(vary):
        return km.sweep(km.cases.hepatitis_b, vary, jobs=1)

    assert legend(swept({"vaccination": [0, 0.2, 0.3]}).plot()) == ["R0", "T_H", "T_V", "T_V unbounded", "threshold"]
    assert swept({"vaccination": [0.01, 0.1, 1], "waning": [0, 0.1]}).plot().get_xscale() == "log"
    grid = swept({"vaccination": [0.05, 0.1, 0.15], "unprotected_births": [0.5, 0.6, 0.7]})
    ax = grid.plot(of="T_V")
    assert legend(ax) == ["unbounded", "R0 = 1"]
    curve = ax.collections[-1].get_paths()[0].vertices
    assert curve[np.abs(curve[:, 0] - 0.1).argmin()] == pytest.approx([0.1, 0.58454], abs=1e-3)
    steps = [km.Steps([18, 45], [x]) for x in (0.05, 0.01)] + [0.02]
    for vary in ({"fertility": steps}, {"fertility": steps, "vaccination": [0, 0.3]}):
        assert [label.get_text() for label in swept(vary).plot().get_xticklabels()][-1] == "0.02"
    fixed = km.sweep(km.cases.sars, pd.DataFrame({"alpha": [1, 2, 3], "population": [1e3, 7e3, 3e7]}), "R0", jobs=1)
    assert [bar.get_height() for bar in fixed.plot().patches] == [3]
    samples = swept(pd.DataFrame({"vaccination": [0.1, 0.2, 0.3], "waning": [0.1, 0.3, 0.2]}))
    assert sum(bar.get_height() for bar in samples.plot().patches) == 3


@pytest.mark.parametrize("vary", [{"x": [1, 2, 3]}, {"x": [1, 2, 3], "y": [1, 2]}])
def test_a_sweep_marks_the_points_that_have_a_warning(vary):
    def model_at(x, y=1):
        return km.AgeOfInfection(km.kernels.Exponential(x / 20 if x < 3 else 2), beta=y, infected=0.01)

    with pytest.warns(km.ModelWarning, match="gave a warning"):
        ax = km.sweep(model_at, vary, "attack_rate", step=0.9, jobs=1).plot()
    (marks,) = (line for line in ax.lines if line.get_label() == "has a warning")
    assert 3 in marks.get_xdata()


def test_a_population_has_a_named_bar_for_each_class():
    ax = km.plot.population(km.Population([20, 50, 30], edges=[0, 20, 65]), None)
    assert [bar.get_height() for bar in ax.patches] == [20, 50, 30]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0-19", "20-64", "65+"]


def test_a_matrix_has_its_participants_across():
    ax = km.plot.contacts(km.ContactMatrix([[8, 5], [1, 2]], edges=[0, 20]), None)
    assert "participant" in ax.get_xlabel()
    assert ax.collections[0].get_array()[1, 0] == 5  # up 1 and across 0: the contacts of the young with the old


@pytest.mark.parametrize(
    "kernel",
    [
        km.kernels.Exponential(1e-4),
        km.kernels.Gamma(1e6, 1e-3),
        km.kernels.Lognormal(1, 0.8),
        3 * km.kernels.Uniform(2, 8) + km.kernels.Dirac(),
        km.kernels.Tabulated.from_masses([1, 2, 3], [0.2, 0.5, 0.3]),
        km.kernels.Function(lambda t: t * np.exp(-t)),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_the_curve_of_a_kernel_holds_nearly_all_of_its_mass(kernel):
    ages, values = kernel.plot().lines[0].get_data()
    assert np.trapezoid(values, ages) + kernel.cumulative(0) == pytest.approx(kernel.integral, rel=0.02)


def test_kernels_without_a_finite_curve_are_drawn():
    assert legend(km.kernels.Dirac().plot()) == ["mass 1 at age 0"]
    assert not (0 * km.kernels.Exponential(1)).plot().lines[0].get_ydata().any()
    assert np.isfinite(km.kernels.Gamma(0.5, 2).plot().get_ylim()).all()


def test_steps_show_an_open_class_and_a_wide_range():
    ax = km.Steps([0, 1, 60, np.inf], [0.01, 0.0002, 0.1]).plot(time_unit="years")
    assert (ax.get_yscale(), ax.get_ylabel(), legend(ax)) == ("log", "rate (per year)", ["the last class is open"])
    assert km.Steps([0, 15, np.inf], [[2, 1], [3, 4]]).plot().collections[0].get_array().tolist() == [[2, 3], [1, 4]]


def test_names_that_no_font_has_give_one_warning_and_no_boxes(monkeypatch):
    own = [font for font in font_manager.fontManager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    with pytest.warns(km.ModelWarning, match="no installed font") as caught:
        ax = km.plot.population(km.Population([1, 2], ["\u513f\u7ae5", "\u6210\u4eba"]), None)
    assert len(caught) == 1
    assert ax.get_xticklabels()[0].get_text() == "<513F><7AE5>"


def test_a_name_falls_back_on_a_font_that_has_it():
    name = "\u306e"  # a hiragana that STIX, which comes with Matplotlib, has and DejaVu Sans lacks
    label = km.plot.population(km.Population([1, 2], [name, "b"]), None).get_xticklabels()[0]
    assert label.get_text() == name
    assert len(label.get_fontfamily()) == 2
