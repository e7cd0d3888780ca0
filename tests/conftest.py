import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("KERMACK_COMPILE", "always")  # so that no result depends on the tests that ran before it
os.environ["KERMACK_QUIET"] = "1"  # or a slow machine would add a line to a command's stderr
# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of third-party input files, whose licences keep them out of the repository."""
    folder = Path(os.environ.get("KERMACK_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real input files are not here: set KERMACK_DATA to their folder")
    return folder
