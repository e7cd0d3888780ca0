"""Eurostat's TSV, whose first column packs several with commas, and whose values carry flags."""

import re

from kermack._errors import ModelError
from kermack.tables.splitting import Lines, Remarks, refuse_too_many_cells

_HEADER = re.compile(r"\w+(,\w+)*\\\w+ *\t")  # as in freq,unit,sex,age,geo\TIME_PERIOD
_FLAGGED = re.compile(r"(-?\d[\d.]*) ?([bdefimnprsuz]{1,4})")  # the letters of Eurostat's own list


def is_packed(text: str) -> bool:
    header = _HEADER.match(text)
    return header is not None and ("," in header[0] or "\\time" in header[0].lower())


def unpack(path: str, text: str) -> tuple[Lines, Remarks]:
    """A column for each code, and the values without their flags, which become remarks."""
    lines = text.replace(",", "\t").split("\n")
    refuse_too_many_cells(path, lines, "\t")
    header = [name.partition("\\")[0] for name in lines[0].rstrip().split("\t")]
    codes = text[: text.index("\t")].count(",") + 1
    rows, remarks = [(1, header)], {}
    for row, line in enumerate(lines[1:], start=2):
        cells = line.rstrip().split("\t")
        if len(cells) > len(header):
            raise ModelError(f"{path}, row {row}: this row has more cells than the header")
        for k in range(codes, len(cells)):
            if flagged := _FLAGGED.fullmatch(cells[k].strip()):
                cells[k] = flagged[1]
                remarks[row, k + 1] = f"the value is used, but its publisher flags it {flagged[2]!r}"
        rows.append((row, cells))
    return rows, remarks
