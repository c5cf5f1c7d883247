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
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)]
    even, odd = data[:16:2], data[1:16:2]
    if len(data) >= 16 and not encodings:  # UTF-16 without its mark
        encodings = [
            e for e, text, gaps in (("utf-16-le", even, odd), ("utf-16-be", odd, even)) if all(text) > any(gaps)
        ]
    if encodings:
        data = data.decode(encodings[0], errors="replace").encode()
    return data if b"\n" in data or b"\0" in data else data.replace(b"\r", b"\n")


@contextmanager
def as_utf8(path: Path, tidy: Callable[[str], str] | None = None) -> Iterator[Path]:
    """`path` if it is binary or plain UTF-8 with line feeds, or else a temporary copy that is. `tidy` edits text."""
    data = path.read_bytes()
    text = decode(data)
    if text is not None:
        text = text.replace("\r\n" if "\n" in text else "\r", "\n")
        text = tidy(text) if tidy else text
    plain = None if text is None or (encoded := text.encode()) == data else encoded
    del data, text
    if plain is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, path.name).write_bytes(plain)
        yield Path(folder, path.name)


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
            if self.misses > 100:
                raise EOFError("the file is cut short")
            return data

    return Finite(io.BufferedReader(io.FileIO(path)), encoding="utf-8") if text else Finite(io.FileIO(path))
