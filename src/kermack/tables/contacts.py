"""Reading a contact matrix, square or long."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from kermack import _checks as check
from kermack._errors import ModelError
from kermack.core.contacts import ContactMatrix
from kermack.tables.columns import classes, note_age_unit
from kermack.tables.frame import Frame, read_frame
from kermack.tables.grid import Grid, names_ages
from kermack.tables.long_matrix import read_long
from kermack.tables.reading import Reading
from kermack.tables.sheet import Source
from kermack.tables.square_matrix import read_square
from kermack.tables.units import scaled


def read_contacts(
    path: Source,
    edges: ArrayLike | None = None,
    *,
    transpose: bool = False,
    column: str | int | Sequence[str | int] | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    factor: float | None = None,
) -> ContactMatrix:
    """Read a matrix whose row is the person who has the contacts: bare or labelled, wide or long.

    Args:
        path: A CSV, TSV, text or xlsx file (or an open one).
        edges: The age classes of a file that does not label them.
        transpose: The file has that person in its columns. If it says so itself, it is still turned only once.
        column: In a long table, the column of values: its header, or its number from 1. Several are summed.
        where: Keep the rows with these values, as in `{"country": "Italy"}`.
        sheet: The sheet of a workbook that has several.
        decimal: "." or ",", for a file that leaves it in doubt.
        encoding: The code page of a text file that is not Unicode.
        factor: Multiplies the values. A unit that the file states is warned of unless this is given.

    >>> from io import StringIO
    >>> read_contacts(StringIO("age;0-19;20+\\n0-19;7,5;4\\n20+;1,5;8")).values.tolist()
    [[7.5, 4.0], [1.5, 8.0]]
    """
    return understand_contacts(
        path,
        edges,
        transpose=transpose,
        column=column,
        where=where,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
        factor=factor,
    ).value


def understand_contacts(
    path: Source,
    edges: ArrayLike | None = None,
    *,
    transpose: bool = False,
    column: str | int | Sequence[str | int] | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    factor: float | None = None,
) -> Reading[ContactMatrix]:
    """As `read_contacts`, with an account of how the file was read."""
    whole = read_frame(path, sheet, encoding, decimal)
    frame, transpose = whole.where(where), check.flag("transpose", transpose)
    grid = read_long(frame, column, transpose)
    if grid is None:
        grid = read_square(frame, transpose)
        if column is not None:
            raise frame.error("column= is for a long table, but this one is a square matrix")
    multiplier, notes = scaled(frame, grid.headers, factor)
    if left_out := len(whole.rows) - len(frame.rows):
        notes += (f"where= leaves out {left_out:,} rows",)
    matrix = _in_classes(frame, grid, multiplier, edges)
    return Reading(matrix, frame.path, grid.taken, grid.orientation, grid.notes + notes, frame.passed_over)


def _in_classes(frame: Frame, grid: Grid, multiplier: float, edges: ArrayLike | None) -> ContactMatrix:
    order, groups, found = classes(frame, grid.labels, "age" if names_ages(grid.label_header) else "")
    if found is not None:
        note_age_unit(frame, grid.label_header)
    values = grid.values[np.ix_(order, order)] if grid.labels else grid.values
    try:
        matrix = ContactMatrix(multiplier * values, groups, found if edges is None else edges)
    except ModelError as error:
        raise frame.error(str(error)) from None
    if found is not None and not np.array_equal(matrix.edges[:-1], found[:-1]):
        raise frame.error("edges= differs from the file's own age classes. To merge classes, use regroup()")
    return matrix
