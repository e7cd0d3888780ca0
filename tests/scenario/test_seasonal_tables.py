import pytest

import kermack as km

SCENARIO = """version = 1
[model]
type = "age-structured"
max_age = inf
period = 1
processes = [
    {{ type = "transition", source = "I", rate = 4 }},
    {{ type = "birth", source = "I", target = "I", rate = 6, over_time = {{ {} }} }},
]
"""


@pytest.fixture
def number(tmp_path):
    def number(table):
        (tmp_path / "seasons.csv").write_text("time,factor\n0,0.5\n0.25,2\n")
        (tmp_path / "model.toml").write_text(SCENARIO.format(table))
        return km.load_scenario(tmp_path / "model.toml").model.reproduction_number()

    return number


@pytest.mark.parametrize(
    ("table", "mean"),
    [
        ("times = [0, 0.25], values = [0.5, 2], steps = true", 1.625),
        ("file = 'seasons.csv', steps = true", 1.625),
        ("times = [0, 0.25, 1, 1.25], values = [0.5, 2, 0.5, 2], steps = true", 1.625),
        ("times = [0, 0.25, 1], values = [0.5, 2, 0.5]", 1.25),
    ],
)
def test_a_table_need_give_one_period_only(number, table, mean):
    assert number(table) == pytest.approx(mean * 6 / 4, rel=1e-8)  # for one compartment, that of the averaged model


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("times = [0, 0.25], values = [0.5, 2]", "Add a row at time 1"),
        ("times = [0, 0.25, 1, 1.25], values = [0.5, 2, 0.5, 3], steps = true", "does not have the period"),
        ("times = [0, 100, 365], values = [1, 2, 1]", "does not have the period"),
    ],
)
def test_a_table_that_does_not_repeat_is_refused(number, table, message):
    with pytest.raises(km.ModelError, match=message):
        number(table)
