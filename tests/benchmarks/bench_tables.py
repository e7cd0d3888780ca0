"""Reading long tables: the time for each row, and that it does not grow with their number."""

import csv
import io
from functools import partial

from measure import Row, seconds

import kermack as km

ROWS = 100_000


def population(rows):
    """A row for each country and year of age, of which one country is wanted."""
    lines = (f"Land {k // 100},2020,{k % 100},{1000 + k}" for k in range(rows))
    return "\n".join(["Location,Time,Age,Population", *lines]), km.read_population, {"where": {"Location": "Land 7"}}


def contacts(rows):
    """A row for each pair of ages, all of which are used."""
    size = round(rows**0.5)
    lines = (f"{i},{j},{1 / (1 + abs(i - j)):.5f}" for i in range(size) for j in range(size))
    return "\n".join(["participant_age,contact_age,mean", *lines]), km.read_contacts, {}


def read(text, reader, options):
    return reader(io.StringIO(text), **options)


def split(text):
    return list(csv.reader(io.StringIO(text)))


def rows():
    for make in (population, contacts):
        long, short, name = make(ROWS), make(ROWS // 4), make.__name__
        whole, quarter, baseline = seconds(partial(read, *long), partial(read, *short), partial(split, long[0]))
        detail = f"{ROWS / whole:,.0f} rows a second, {whole / baseline:.3g} times csv.reader"
        yield Row(f"long table of {name}: seconds for {ROWS:,} rows", whole, 1, detail)
        yield Row(f"long table of {name}: time of 4 times the rows / 4", whole / quarter / 4, 1.5)
