"""A file as rows of text cells that remember where they stood. All decoding and splitting happens here."""

import codecs
import io
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

from kermack._errors import ModelError, unknown
from kermack.tables.numbers import is_number
from kermack.tables.splitting import Lines, clean, split

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
Source = str | os.PathLike[str] | IO[Any]


class Cell(NamedTuple):
    text: str
    row: int
    column: int


class Sheet(NamedTuple):
    name: str
    rows: list[list[Cell]]  # none of them blank
    separator: str  # "xlsx" for a workbook, and empty for a single column
    guessed_encoding: bool = False


def read_bytes(path: str | os.PathLike[str], limit: int = MAX_BYTES) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected the path of a file, not a {type(path).__name__}")
    try:
        file = Path(path).expanduser()
        if file.is_symlink() and not file.exists():
            raise ModelError(f"{path}: a symbolic link that leads nowhere, or in a loop")
        if not file.is_file():
            raise ModelError(f"{path}: {'not a regular file' if file.exists() else 'no such file'}")
        with file.open("rb") as stream:
            data = stream.read(limit + 1)
    except ModelError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > limit:
        raise ModelError(f"{path}: larger than the limit of {limit:,} bytes")
    return data


def decode(path: object, data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be assumed."""
    name = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if name is None and data[:400].count(0) > len(data[:400]) / 4:
        name = "utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(name or "utf-8")
    except (LookupError, TypeError):
        raise ModelError(f"{path}: unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if name:
            raise ModelError(f"{path}: not valid {name}: {error}") from None
        # Digits are the same in every legacy code page, so only names can suffer.
        text, guessed = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise ModelError(f"{path}: not a text file. Save it as CSV or xlsx")
    return re.sub("\r+\n|\r", "\n", text.translate(_INVISIBLE)), guessed


def _contents(source: Source, encoding: str | None) -> tuple[str, bytes, str | None]:
    """What messages call it, its bytes, and their encoding if it is known."""
    if not hasattr(source, "read"):
        return str(source), read_bytes(source), encoding
    name = str(getattr(source, "name", "the table"))
    try:
        data = source.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"{name}: cannot be read: {error}") from None
    if len(data) > MAX_BYTES:
        raise ModelError(f"{name}: larger than the limit of {MAX_BYTES:,} bytes")
    return (name, data.encode(errors="replace"), "utf-8") if isinstance(data, str) else (name, data, encoding)


def read_sheet(source: Source, sheet: str | None = None, encoding: str | None = None) -> Sheet:
    (path, data, encoding), guessed = _contents(source, encoding), False
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(f"{path}: an old .xls or a password-protected workbook. Save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        lines, separator = _workbook(path, data, sheet), "xlsx"
    elif sheet is not None:
        raise ModelError(f"{path}: a text file has no sheet {sheet!r}")
    else:
        text, guessed = decode(path, data, encoding)
        if text.count("\n") > MAX_CELLS:
            raise ModelError(f"{path}: more than {MAX_CELLS:,} rows")
        lines, separator = split(path, text)
    if sum(len(cells) for _, cells in lines) > MAX_CELLS:
        raise ModelError(f"{path}: more than {MAX_CELLS:,} cells")
    rows = [[Cell(clean(text), row, k) for k, text in enumerate(cells, start=1)] for row, cells in lines]
    rows = [row for row in rows if any(cell.text for cell in row)]
    if not rows:
        raise ModelError(f"{path}: the file is empty")
    return Sheet(path, rows, separator, guessed)


def _workbook(path: object, data: bytes, sheet: str | None) -> Lines:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 5 * MAX_BYTES:
            raise ModelError(f"{path}: unpacks to more than the limit of {5 * MAX_BYTES:,} bytes")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            if sheet is not None and sheet not in pages:
                raise unknown(f"sheet in {path}:", sheet, pages)
            filled: dict[str, Lines] = {}
            for name in pages if sheet is None else [sheet]:
                pages[name].reset_dimensions()  # writers often get them wrong
                lines, count = [], 0
                for row, values in enumerate(pages[name].iter_rows(values_only=True), start=1):
                    if (count := count + len(values) + 1) > MAX_CELLS:
                        raise ModelError(f"{path}: more than {MAX_CELLS:,} cells")
                    lines.append((row, [_as_text(value) for value in values]))
                if any(is_number(text) for _, cells in lines for text in cells):
                    filled[name] = lines
                if len(filled) > 1:
                    raise ModelError(f"{path}: choose a sheet with sheet=, from {', '.join(list(pages)[:12])}")
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each in its own way
        raise ModelError(f"{path}: not a readable xlsx workbook ({type(error).__name__}: {error})") from None
    return next(iter(filled.values()), [])


def _as_text(value: object) -> str:
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.17e}"  # a form that no convention of separators can misread
    return "" if value is None else str(int(value) if isinstance(value, float) else value)
