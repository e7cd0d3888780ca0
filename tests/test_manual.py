import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from manual import OWN_FILES, PAGES, ROOT, anchors, blocks, commands, links

import kermack as km
from kermack.cli import main
from kermack.scenario.kinds import KINDS

GUIDE = ROOT / "docs/guides/own-data.md"


def without_estimates(text):
    """Error estimates at the level of rounding differ between machines."""
    return re.sub(r"\b\de[-+]\d\d\b", "", text).split()


def matches(out, shown):
    """Three dots in the manual stand for any text."""
    out, shown = (" ".join(without_estimates(text)) for text in (out, shown))
    return re.fullmatch(".*".join(re.escape(part.strip()) for part in shown.split("...")), out)


def follow(page, capsys, compare=True):
    for block in blocks(page, "toml"):
        Path("outbreak.toml").write_text(block)
        assert km.load_scenario("outbreak.toml").model.reproduction_number() > 1
    for line, shown in commands(page):
        assert main(shlex.split(line)) == 0
        out, err = capsys.readouterr()
        assert not err
        assert not compare or matches(out, shown), out
    names = {}
    for block in blocks(page, "python"):
        if ">>>" not in block:
            exec(block, names)
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if page != GUIDE], ids=lambda page: page.name)
def test_pages(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page, capsys)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{target.name}#{anchor}"


def test_every_page_and_figure_is_linked():
    files = {*PAGES[1:], *(ROOT / "docs" / "figures").glob("*.png")}
    assert files <= {target for page in PAGES for target, _ in links(page) if target != page}


def test_the_guide_with_its_real_files(data, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, source in OWN_FILES.items():
        shutil.copy(data / source, name)
    follow(GUIDE, capsys)


@pytest.mark.slow
def test_the_guide_with_other_files(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("contacts.csv").write_text("0-19,20-39,40-64,65+\n8,3,2,1\n3,7,4,1\n2,4,6,1\n1,1,1,2\n")
    Path("population.csv").write_text("age,people\n" + "".join(f"{age},10000\n" for age in range(90)))
    Path("interval.csv").write_text("day,p\n3,0.2\n4,0.3\n5,0.3\n6,0.2\n")
    follow(GUIDE, capsys, compare=False)
    assert {"outbreak.csv", "outbreak.png", "curve.png"} <= {path.name for path in tmp_path.iterdir()}


def test_the_scenario_page_has_every_key():
    words = set(re.findall(r"[\w-]+", (ROOT / "docs/reference/scenarios.md").read_text(encoding="utf-8")))
    assert {*KINDS, *(key for kind in KINDS.values() for key in kind.keys)} <= words
