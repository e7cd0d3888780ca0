"""The first stage of reading a table: from a path or an open file to bytes, and from bytes to text."""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import IO, Any, NamedTuple

from kermack._errors import ModelError

MAX_BYTES = 20_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
Source = str | os.PathLike[str] | IO[Any]


class Contents(NamedTuple):
    name: str  # what messages call the file
    data: bytes
    encoding: str | None  # if it is known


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
    text = unicodedata.normalize("NFC", text)  # so that names match, however their accents were typed
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    if "\r\r" in text:  # Windows line ends that were converted twice
        text = re.sub("(?<!\r)\r+\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


def read_contents(source: Source, encoding: str | None) -> Contents:
    if not hasattr(source, "read"):
        return Contents(str(source), read_bytes(source), encoding)
    name = str(getattr(source, "name", "the table"))
    try:
        data = source.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"{name}: cannot be read: {error}") from None
    if len(data) > MAX_BYTES:
        raise ModelError(f"{name}: larger than the limit of {MAX_BYTES:,} bytes")
    if isinstance(data, str):
        return Contents(name, data.encode(errors="replace"), "utf-8")
    return Contents(name, data, encoding)
