import tomllib
from pathlib import Path

import pytest

import kermack as km
from kermack.scenario.examples import EXAMPLES
from kermack.scenario.save import rewritten

KERNEL = '{ type = "gamma", mean = 5, sd = 2 }'


def saved(scenario, path, **values):
    path.parent.mkdir(exist_ok=True)
    path.write_text(rewritten(scenario, values, path.parent, ["Fitted to\nsomething"]), encoding="utf-8")
    return km.load_scenario(path)


@pytest.mark.parametrize("name", EXAMPLES)
def test_with_nothing_changed_the_text_is_the_same(name, tmp_path):
    scenario = km.load_scenario(name)
    assert rewritten(scenario, {}, tmp_path) == scenario.paths[0].read_text(encoding="utf-8")


def test_values_and_settings_replace_formulas_and_comments_stay(tmp_path):
    scenario = km.load_scenario("sars", alpha="2 * 1e4")
    again = saved(scenario, tmp_path / "new.toml", memory_rate=1 / 7, mortality=1e-4 / 3)
    assert again.parameters == scenario.parameters | {"memory_rate": 1 / 7}
    assert again.model.mortality == 1e-4 / 3
    text = (tmp_path / "new.toml").read_text()
    assert "# the mean delay is memory_stages / memory_rate; was 1 / 30" in text
    assert "# the strength of the response" in text


@pytest.mark.parametrize(
    "model",
    [
        f'model = {{ type = "age-of-infection", infectivity = {KERNEL}, infected = "1 / 100" }}',
        f'model.type = "age-of-infection"\nmodel.infectivity = {KERNEL}\nmodel.infected = "1 / 100"',
        '[model]\ntype = "age-of-infection"\n[run]\nt_end = 5\n[model.infectivity]\ntype = "exponential"\nrate = 1',
        '[model.infectivity]\ntype = "exponential"\nrate = 1\n[model]\ntype = "age-of-infection"',
    ],
)
@pytest.mark.filterwarnings("ignore:the layout")
def test_a_new_key_lands_in_the_model_however_that_is_written(model, tmp_path):
    (tmp_path / "old.toml").write_text(f"version = 1\n{model}")
    again = saved(km.load_scenario(tmp_path / "old.toml"), tmp_path / "new.toml", r0=1.7, infected=0.02).model
    assert (again.reproduction_number(), again.infected) == pytest.approx((1.7, 0.02))


def test_files_are_found_from_another_folder_and_through_a_link(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("in/data", "far/away"):
        Path(folder).mkdir(parents=True)
    Path("link").symlink_to("far/away")
    for name in ("days.csv", "more.csv"):
        Path("in/data", name).write_text("day,p\n1,0.2\n2,0.5\n3,0.3")
    absolute = str(tmp_path / "in/data/more.csv")
    parts = f"{{ sum = [{{ file = 'data/days.csv' }}, {{ file = '{absolute}' }}] }}"
    Path("in/old.toml").write_text(f'version = 1\n[model]\ntype = "age-of-infection"\ninfectivity = {parts}')
    scenario = km.load_scenario("in/old.toml")
    for folder, spelt in {"in": "data", ".": "in/data", "out": "../in/data", "link": "../../in/data"}.items():
        path = Path(folder, "new.toml")
        assert saved(scenario, path, beta=3).model.reproduction_number() == pytest.approx(6)
        files = tomllib.loads(path.read_text())["model"]["infectivity"]["sum"]
        assert files == [{"file": f"{spelt}/days.csv"}, {"file": absolute}]
