"""The command in an awkward shell: redirected, closed, interrupted, or with a broken environment."""

import io
import os
import shlex
import subprocess
import sys

import pandas as pd
import pytest

from kermack.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
SWEEP = "sweep hepatitis-b --vary vaccination=0,0.1 --jobs 1"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(line, **environment):
    command = f"{shlex.quote(sys.executable)} {line}"
    options = {"capture_output": True, "text": True, "start_new_session": True, "timeout": 120}
    return subprocess.run(f"exec {command}", shell=True, env=os.environ | environment, **options)


def test_a_dash_sends_the_table_alone_to_stdout(capsys):
    assert main(f"{SWEEP} --out -".split()) == main(f"{SWEEP} --out - --json".split()) - 1 == 0
    out, err = capsys.readouterr()
    assert pd.read_csv(io.StringIO(out))["vaccination"].tolist() == [0, 0.1]
    assert "R0" in err
    assert "both write to standard output" in err
    assert not os.listdir()


@pytest.mark.parametrize(
    ("redirect", "added"),
    [("/dev/stdout >> log", "vaccination,R0"), ("/dev/stderr 2>> log", "kermack: cannot"), ("/dev/fd/3 3>> log", "")],
)
def test_a_log_is_never_replaced(tmp_path, redirect, added):
    (tmp_path / "log").write_text("earlier\n")
    shell(f"-m kermack {SWEEP} --out {redirect}")
    assert (tmp_path / "log").read_text().startswith("earlier\n" + added)


@pytest.mark.parametrize("redirect", [">&-", "1< /dev/null"])
def test_an_unwritable_stdout_is_one_line(redirect):
    done = shell(f"-m kermack examples {redirect}")
    assert (done.returncode, done.stderr[:9], done.stderr.count("\n")) == (1, "kermack: ", 1)


@pytest.mark.parametrize(
    "line",
    [
        f"{SWEEP} --out loop.png/x.csv",
        "r0 hepatitis-b --plot loop.png",
        "r0 loop.png",
        "r0 loop.png/x.toml",
        "sweep hepatitis-b --samples loop.png",
        "init sars loop.png/x.toml",
    ],
)
def test_a_loop_of_links_is_one_line(capsys, line):
    os.symlink("loop.png", "loop.png")
    assert main(line.split()) == 1
    assert "loop.png" in capsys.readouterr().err


def test_a_figure_is_saved_whatever_the_backend():
    done = shell("-m kermack r0 hepatitis-b --plot x.png", MPLBACKEND="missing")
    assert (done.returncode, done.stderr, os.listdir()) == (0, "", ["x.png"])


def test_in_python_a_missing_backend_is_named():
    code = "from kermack.plot.style import prepare; prepare(None, 'x', 'y')"
    assert "Unset MPLBACKEND" in shell(f'-c "{code}"', MPLBACKEND="module://missing").stderr.splitlines()[-1]


def test_ctrl_c_while_workers_start(tmp_path):
    # Python runs this first of all, so the first worker to start presses Ctrl-C for the command's own process group.
    (tmp_path / "sitecustomize.py").write_text(
        "import os, signal, sys\nif 'LokyProcess-1' in sys.orig_argv:\n    os.killpg(0, signal.SIGINT)\n"
    )
    path = os.pathsep.join([str(tmp_path), *sys.path])
    done = shell("-m kermack sweep hepatitis-b --vary vaccination=0:1:500 --jobs 2 --out x.csv", PYTHONPATH=path)
    assert done.returncode == 130
    assert all(line.startswith("kermack: warning") for line in done.stderr.splitlines()), done.stderr


def test_in_python_an_invalid_backend_name_is_a_model_error():
    code = "import kermack as km; km.solve_volterra(lambda t: 1.0, lambda t: 0 * t, 1, 0.1).plot()"
    last_line = shell(f'-c "{code}"', MPLBACKEND="missing").stderr.splitlines()[-1]
    assert "ModelError: MPLBACKEND is 'missing'" in last_line
