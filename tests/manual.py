"""The blocks of the README and docs that doctest does not run: scenarios, commands and scripts."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
OWN_FILES = {
    "contacts.csv": "us_epistorm_contacts.csv",
    "population.csv": "us_single_year_pop.csv",
    "interval.csv": "covid_flaxman_si.csv",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def commands(page):
    """Each command's arguments, and the output shown for it."""
    parts = [part for block in blocks(page, "console") for part in block.split("$ kermack ")[1:]]
    return [part.split("\n", 1) for part in parts]
