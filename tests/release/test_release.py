"""What worked with the release still works. Every expected value is a snapshot: see README.md."""

import numpy as np
import pytest
from release.answers import FOLDER, answer, differences, stored
from release.interface import breaks, describe_commands, describe_library

import kermack as km
from kermack.kernels.base import Kernel, ladder

ANSWERS = stored("answers.json")


def test_public_names_signatures_and_fields_only_grow():
    assert breaks(stored("library.json"), describe_library()) == []


def test_commands_and_flags_only_grow():
    assert breaks(stored("commands.json"), describe_commands()) == []


@pytest.mark.parametrize("command", ANSWERS)
def test_json_holds_the_keys_and_values_of_the_release(command):
    released = ANSWERS[command]
    adaptive = command.startswith("simulate") and "rtol" in released["method"]
    assert differences(released, answer(command), adaptive) == []


@pytest.mark.parametrize("name", ANSWERS["examples"])
def test_a_built_in_name_gives_the_numbers_of_its_stored_copy(name):
    released = ANSWERS[f"r0 {name}.toml"]
    assert differences({"results": released["results"]}, answer(f"r0 {name}")) == []


def test_every_stored_scenario_is_run():
    assert {path.name for path in FOLDER.glob("scenarios/*.toml")} <= set(" ".join(ANSWERS).split())


def test_a_kernel_written_as_the_release_documents_still_works():
    class Rayleigh(Kernel):
        _knots = ladder(centre=1, width=0.5)

        def _density(self, t):
            return 2 * t * np.exp(-t * t)

    final = km.AgeOfInfection(2 * Rayleigh(), infected=0.01).final_size()
    assert final.attack_rate == pytest.approx(0.80020397, abs=1e-8)  # as printed in the release's manual
