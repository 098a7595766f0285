"""Lines of a text file, whatever encoding and line ending it was saved with."""

import codecs
import io
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import FileError

MAX_LINE_CHARACTERS = 100_000

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number, counted from 1. Holds one line at a time."""
    try:
        with open(path, "rb") as raw:
            # Records are ASCII, so bytes of a legacy code page can only be in comments and may be replaced.
            text = io.TextIOWrapper(raw, _encoding(raw.peek(512)[:512]), errors="replace")
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
                if "\0" in line:
                    raise FileError.at(path, "binary data: this is not a text file, or it is damaged", number)
                if len(line) > MAX_LINE_CHARACTERS:
                    raise FileError.at(path, f"the line is longer than {MAX_LINE_CHARACTERS:,} characters", number)
                # Files joined with `cat` carry a byte-order mark at each seam.
                yield number, line.lstrip("\ufeff")
    except OSError as error:
        raise FileError.at(path, f"cannot be read: {error.strerror or error}") from error


def first_characters(path: Path) -> str:
    """Some lines' worth. Empty for what cannot be read, and for a pipe, whose first bytes cannot be put back."""
    with suppress(OSError):
        if path.is_file():
            with open(path, "rb") as raw:
                return _decoded(raw.read(2048))
    return ""


def whole_text(path: Path) -> str:
    try:
        return _decoded(path.read_bytes())
    except OSError as error:
        raise FileError.at(path, f"cannot be read: {error.strerror or error}") from error


def _decoded(data: bytes) -> str:
    text = data.decode(_encoding(data[:512]), errors="replace").lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
