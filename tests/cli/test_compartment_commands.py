"""The commands on a compartment model. Expected values are reference values, computed independently of this library."""

import json
import os
import shlex
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from kermack.cli import main

LEAKY = """version = 1
[parameters]
beta = 30
[model]
type = "compartments"
max_age = inf
compartments = ["S", "V", "I"]
infected = ["I"]
births = 0.1
mortality = 0.1
processes = [
    { type = "infection", source = "S", target = "I", by = "I", rate = "beta" },
    { type = "infection", source = "V", target = "I", by = "I", rate = "beta / 4" },
    { type = "transition", source = "I", target = "S", rate = 10 },
    { type = "transition", source = "S", target = "V", rate = 3 },
    { type = "transition", source = "V", target = "S", rate = 0.2 },
]
"""
# R0 is 1 + time, and the endemic prevalence is 1 - 1 / R0.
RISING = """version = 1
[model]
type = "compartments"
max_age = inf
compartments = ["S", "I"]
infected = ["I"]
mortality = 0.5
processes = [
    { type = "infection", name = "rise", source = "S", target = "I", by = "I", contacts = 1, over_time = "1 + time" },
    { type = "transition", source = "I", target = "S", rate = 0.5 },
]
[run]
t_start = 1
t_end = 4
start = {}
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("leaky.toml").write_text(LEAKY)
    Path("rising.toml").write_text(RISING)

    def run(line, code=0):
        assert main(shlex.split(line)) == code, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if code else json.loads(out)["results"] if "--json" in line else out

    return run


def test_equilibrium_gives_the_state_by_age_class(run):
    line = "equilibrium hepatitis-b-population --set birth_dose=0 --edges 0,5 --out e.csv --plot e.png --json"
    (state,) = run(line)["states"]
    assert state["shares"]["carrier"] == approx(0.225071303375, rel=1e-8)
    assert state["classes"][0]["shares"]["carrier"] == approx(0.348982370777, rel=1e-8)
    table = pd.read_csv("e.csv")
    assert table["age"].tolist() == ["0-4", "5-74"]
    assert table["population"].tolist() == approx([5, 70])
    assert os.path.getsize("e.png") > 10_000


def test_every_endemic_state_is_shown_and_can_be_judged(run):
    out = run("equilibrium leaky.toml --edges 0")
    assert all(text in out for text in ("2 endemic states", "1.6032567%", "50.730077%"))
    lower = run("stability leaky.toml --at 1 --json")
    assert (lower["verdict"], lower["growth_rate"]) == ("unstable", approx(0.41096662))
    assert lower["equilibrium"]["share[I]"] == approx(0.0160325666091)
    assert "endemic equilibrium of the continuous model is stable" in run("stability leaky.toml")
    assert "no endemic state" in run("equilibrium leaky.toml --set beta=5")


def test_steady_questions_take_a_time(run):
    assert run("r0 rising.toml --frozen 2 --json")["R0"]["value"] == approx(3)
    assert run("equilibrium rising.toml --frozen 3 --json")["states"][0]["prevalence"] == approx(0.75)
    assert run("critical rising.toml --vary mortality=0.1:9 --frozen 2 --json")["value"] == approx(2.5)
    points = run("sweep rising.toml --vary frozen=1,3 --measure 'R0,share[I, 0:],period' --jobs 1 --json")["points"]
    assert [(x["R0"], x["share[I, 0:]"]) for x in points] == [approx((2, 0.5)), approx((4, 0.75))]


def test_simulate_follows_the_carriers_under_five(run):
    line = "simulate hepatitis-b-population --set birth_dose=0.9 --of carrier --ages 0:5 --below 0.01236943"
    found = run(f"{line} --edges 0,5 --out run.csv --plot run.png --json")
    carriers = dict(zip(found["times"], found["shares"]["carrier"], strict=True))
    assert [carriers[t] for t in (10, 25, 50)] == approx([0.02057125, 0.01236943, 0.006797063], rel=1e-3)
    assert found["time_below"] == approx(25, abs=0.05)
    assert pd.read_csv("run.csv")["carrier"].iloc[-2] == approx(0.006797063, rel=1e-3)
    assert os.path.getsize("run.png") > 10_000


def test_flags_replace_the_start(run):
    def first(flags):
        return run(f"simulate rising.toml {flags} --json")["shares"]["I"][0]

    assert [first(""), first("--t-start 3"), first("--start I=0.1")] == approx([0.5, 0.75, 0.1], rel=1e-4)
    assert "is not below 1% at t = 4" in run("simulate rising.toml --below 0.01")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *((f"{x} rising.toml", "rise. Say which time you mean: --frozen") for x in ("r0", "equilibrium", "stability")),
        ("sweep rising.toml --vary mortality=1,2", "--frozen TIME"),
        ("critical rising.toml --vary mortality=1:2", "--frozen TIME"),
        ("sweep rising.toml --vary frozen=1,2 --frozen 1", "both set and varied"),
        ("r0 sars --frozen 1", "--frozen does not apply"),
        ("equilibrium sars", "does not apply"),
        ("simulate sars --ages 0:5", "ages does not apply"),
        ("equilibrium leaky.toml --edges 0,x", "--edges needs ages"),
        ("equilibrium leaky.toml --edges 5,1", "edges"),
        ("stability leaky.toml --at 3", "Known: 1, 2"),
        ("sweep leaky.toml --vary beta=1,2 --measure 'share[X, 0:5]'", "Known: S, V, I"),
        ("simulate rising.toml --ages 5", "LO:HI"),
        ("simulate rising.toml --below 5", "below"),
        ("simulate rising.toml --of X", "Known: S, I"),
        ("simulate rising.toml --start I", "NAME=VALUE"),
        ("simulate rising.toml --step 1", "takes no step"),
    ],
)
def test_a_mistake_is_one_line(run, line, message):
    error = run(line, 1)
    assert message in error
    assert error.count("\n") == 1
