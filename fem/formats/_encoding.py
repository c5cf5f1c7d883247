"""Text files as editors and other systems leave them."""

import codecs
import io
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TELLING_BYTES = 16  # that show UTF-16 without its mark
_MOST_EMPTY_READS = 100  # in a row: a parser that goes on after so many will never stop


def decode(data: bytes) -> str | None:
    """The text in `data`, or `None` if it is binary. Unmarked text that is not UTF-8 is Windows-1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data:
        return None
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def as_ascii_superset(data: bytes) -> bytes:
    """`data` with ASCII as ASCII and lines ending in a line feed. Anything else, such as binary parts, stays."""
    if encoding := _special_encoding(data):
        data = data.decode(encoding, errors="replace").encode()
    return data if b"\n" in data or b"\0" in data else data.replace(b"\r", b"\n")


def _special_encoding(data: bytes) -> str | None:
    """The encoding that a byte order mark names, or UTF-16 if every other byte is zero."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) < _TELLING_BYTES:
        return None
    even = data[:_TELLING_BYTES:2]
    odd = data[1:_TELLING_BYTES:2]
    if all(even) and not any(odd):
        return "utf-16-le"
    if all(odd) and not any(even):
        return "utf-16-be"
    return None


@contextmanager
def as_utf8(path: Path, tidy: Callable[[str], str] | None = None) -> Iterator[Path]:
    """`path` if it is binary or plain UTF-8 with line feeds, or else a temporary copy that is. `tidy` edits text."""
    plain = _rewritten(path.read_bytes(), tidy)
    if plain is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(plain)
        yield copy


def _rewritten(data: bytes, tidy: Callable[[str], str] | None) -> bytes | None:
    """A text as plain UTF-8, or `None` if `data` needs no change."""
    text = decode(data)
    if text is None:
        return None
    text = text.replace("\r\n" if "\n" in text else "\r", "\n")
    if tidy:
        text = tidy(text)
    encoded = text.encode()
    return None if encoded == data else encoded


def open_finite(path: Path, text: bool) -> IO[Any]:
    """Open a file that raises `EOFError` at a parser that keeps reading past its end."""
    base: Any = io.TextIOWrapper if text else io.BufferedReader

    class Finite(base):
        misses = 0

        def read(self, size: int = -1) -> Any:
            return self.counted(super().read(size))

        def readline(self, size: int = -1) -> Any:
            return self.counted(super().readline(size))

        def counted(self, data: Any) -> Any:
            self.misses = 0 if data else self.misses + 1
            if self.misses > _MOST_EMPTY_READS:
                raise EOFError("the file is cut short")
            return data

    return Finite(io.BufferedReader(io.FileIO(path)), encoding="utf-8") if text else Finite(io.FileIO(path))
