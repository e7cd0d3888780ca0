"""Splitting text into cells, at a separator that has to be found."""

import csv
import re
import statistics
from collections.abc import Callable
from itertools import pairwise

from kermack._errors import ModelError
from kermack._labels import age_range
from kermack.tables.numbers import is_number

_FULL_WIDTH = {code + 0xFEE0: code for code in map(ord, "0123456789.+-")}
_WORD = re.compile(r'"[^"]*"|[\[(][^\])\s]*\s*,\s*[^\])\s]*[\])]|\d+ (?:to|-) \d+|\S+')

Lines = list[tuple[int, list[str]]]


def clean(text: str) -> str:
    text = text.translate(_FULL_WIDTH).strip()
    if text.startswith('="') and text.endswith('"'):  # how people keep a spreadsheet from making a date
        return text[2:-1].strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] in "\"'" else text.removeprefix("'")


def split(path: object, text: str) -> tuple[Lines, str]:
    """The numbered rows, and the separator: empty for a single column."""
    comment = re.compile(r"\s*#(?![A-Z/]+\b)")  # but #N/A is a cell
    lines = ["" if comment.match(line) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\n "), re.IGNORECASE):
        return _by(path, ["", *lines[1:]], declared[1]), declared[1]
    separator = _separator(path, [line[:5000] for line in lines if line.strip()][:300])
    return _by(path, lines, separator), separator


def _separator(path: object, sample: list[str]) -> str:
    marks = [mark for mark in ("\t", ";", "|", ",", "  ", " ") if any(mark in line.strip(" ") for line in sample)]
    scores = {mark: score for mark in [*marks, ""] if (score := _score(_by(path, sample, mark), split=bool(mark)))}
    best = max(scores, key=scores.__getitem__)
    if best.startswith(" "):  # spaces would swallow empty cells and split names, which shifts the columns
        fullest = max(sample, key=lambda line: sum(map(str.isdigit, line))).strip()
        usable = [
            mark for mark in "\t;|" if mark in fullest and mark in scores and 3 * scores[mark][0] >= scores[best][0]
        ]
        best = max(usable or [best], key=scores.__getitem__)
    tied = [mark for mark in (",", " ") if best in (mark, "") and mark in scores and scores[mark][0] == scores[""][0]]
    if tied and scores[""][0]:
        return "" if _is_one_column(path, sample, tied[0]) else tied[0]
    return best


def _score(lines: Lines, *, split: bool) -> tuple[int, bool, int] | None:
    """How many rows of one width hold numbers, whether a header fits them, and minus the broken cells in them.

    A title with a year in it has another width, and so does not count. None if the rows are not split at all.
    """
    rows = []
    for k, (_, cells) in enumerate(lines):
        digits = [text for text in map(clean, cells) if re.search(r"\d", text)]
        if any(map(is_number, digits)):
            rows.append((k, len(cells), sum(not is_number(text) and age_range(text) is None for text in digits)))
    if not rows:
        return 0, False, 0
    width = max(statistics.multimode(count for _, count, _ in rows))
    body = [(k, broken) for k, count, broken in rows if count == width]
    if split and width == 1:
        return None
    above = lines[body[0][0] - 1][1] if body[0][0] else []
    return len(body), len(above) == width > 1 and all(map(clean, above[1:])), -sum(broken for _, broken in body)


def _is_one_column(path: object, lines: list[str], mark: str) -> bool:
    """Whether the commas or spaces, which every row would also allow inside one number, are no separators."""
    numeric = [k for k, line in enumerate(lines) if is_number(clean(line))]
    rows, above = [lines[k].strip().split(mark) for k in numeric], lines[numeric[0] - 1] if numeric[0] else ""
    firsts, width = [row[0] for row in rows], len(rows[0])
    if not all(firsts[1:]) or lines[0] == ",0":  # an empty first column, or the header that pandas gives a series
        return False
    if width == 1 or any(len(row) != width for row in rows):
        return True
    if len(rows) == 1 or (mark == "," and above.count(",") == width - 1 and ", " not in above):
        return False
    rising = all(x.isdigit() for x in firsts) and all(int(a) < int(b) for a, b in pairwise(firsts))
    if width > 2 or not rising or any(re.fullmatch(r"0\d+", row[1]) for row in rows):
        return True
    thousands = firsts[0] != "0" and all(re.fullmatch(r"\d{3}(\.\d+)?", row[1]) for row in rows)
    if thousands or re.fullmatch(r"[^\W\d]\w*", clean(above)):
        raise ModelError(
            f"{path}: {lines[numeric[0]][:30]!r} could be one number or two. For one, begin the file with the line "
            "sep=; and for two, save it as CSV with a header over each column"
        )
    return False


def _by(path: object, lines: list[str], separator: str) -> Lines:
    plain: dict[str, Callable[[str], list[str]]] = {
        "": lambda line: [line],
        " ": lambda line: _WORD.findall(line) if len(line) < 1000 or not set("[(") & set(line) else line.split(),
        "  ": lambda line: re.split(r"\s{2,}", line.strip()),
    }
    if separator in plain:
        return [(row, plain[separator](line)) for row, line in enumerate(lines, start=1)]
    if separator == ",":  # [0,5) is one label, whether or not its writer quoted it
        lines = [re.sub(r"(?<![^,])\s?([\[(]\d+, ?\w+[\])])(?=\s?(?:,|$))", r'"\1"', line) for line in lines]
    reader, rows, row = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True), [], 1
    try:
        for cells in reader:
            rows.append((row, cells))
            row = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise ModelError(f"{path}, row {row}: {error}. Is a quotation mark left open?") from None
    return rows
