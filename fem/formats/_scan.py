"""Getting words, numbers and XML out of a file, without trusting the counts in it."""

import gzip
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import DTypeLike

from fem.formats import _encoding
from fem.formats.limits import MOST_FILE_BYTES, MOST_VALUES, check_size

_WORD = re.compile(rb"\s*+(\S*)")
_BATCH = 1 << 15  # words converted at a time
_MOST_INCLUDES = 1000  # files that each include another twice would grow exponentially
_DEEPEST_INCLUDE = 20
_UNPACKED_AT_ONCE = 1 << 24  # bytes
_BYTES_A_WORD = 24  # a real number with all its digits; a first guess only


def load(path: Path) -> bytes:
    """A file's bytes, unpacked if it is gzipped, and with text in an encoding that extends ASCII."""
    check_size(path.stat().st_size, MOST_FILE_BYTES, "bytes")
    if path.suffix.lower() != ".gz":
        return _encoding.as_ascii_superset(path.read_bytes())
    parts = []
    size = 0
    with gzip.open(path) as file:
        while part := file.read(_UNPACKED_AT_ONCE):
            size = check_size(size + len(part), MOST_FILE_BYTES, "bytes")
            parts.append(part)
    return _encoding.as_ascii_superset(b"".join(parts))


def string(data: bytes) -> str:
    if (text := _encoding.decode(data)) is None:
        raise ValueError("it is binary where text is expected")
    return text


def beside(path: Path, name: str) -> Path:
    """Another file that `path` refers to."""
    other = path.parent / name.strip().replace("\\", "/")
    for candidate in (other, path.parent / other.name):  # the folder may have moved since it was written
        if candidate.is_file():
            return candidate
    raise ValueError(f"it needs the file {other}, which is missing. Copy the two together.")


def with_includes(path: Path, include: re.Pattern[str]) -> str:
    """A file's text, each match of `include` replaced by the file that its last group names."""
    count = 0

    def expand(file: Path, chain: tuple[Path, ...]) -> str:
        nonlocal count
        count += 1
        if file.resolve() in chain or len(chain) > _DEEPEST_INCLUDE or count > _MOST_INCLUDES:
            raise ValueError(f"it includes {file.name} in a circle, or too many files. Export one flat file.")

        def replace(match: re.Match[str]) -> str:
            *kept, name = match.groups("")
            included = expand(beside(file, name.strip("'\" ")), (*chain, file.resolve()))
            return "".join(kept) + f"\n{included}\n"

        return include.sub(replace, string(load(file)).replace("\r", ""))

    return expand(path, ())


def xml(data: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(data)
    except (ElementTree.ParseError, LookupError, ValueError):  # an editor may have changed the encoding it declares
        return ElementTree.fromstring(string(data).lstrip())


def real(word: Any) -> float:
    """A number, also with Fortran's exponent."""
    try:
        return float(word)
    except ValueError:
        text = word.decode("latin-1") if isinstance(word, bytes) else word
        try:
            return float(text.lower().replace("d", "e"))
        except ValueError:
            raise ValueError(f"{text.strip()[:30]!r} stands where a number should") from None


def convert(words: Sequence[Any], dtype: DTypeLike) -> np.ndarray:
    """Words as numbers: `float64` for a real `dtype`, and `int64` otherwise."""
    whole = np.dtype(dtype).kind != "f"
    quick: Callable[[Any], Any] = int if whole else float
    try:
        return np.fromiter(map(quick, words), np.int64 if whole else np.float64, len(words))
    except (ValueError, OverflowError):
        values = np.fromiter(map(real, words), np.float64, len(words))
    return integers(values) if whole else values


def integers(values: np.ndarray) -> np.ndarray:
    """Indices as `int64`, also if the file keeps them as reals."""
    if values.dtype.kind == "f" and not ((values == np.round(values)) & (np.abs(values) < 2**53)).all():
        raise ValueError("a fraction or a huge number stands where an index should")
    return values.astype(np.int64, copy=False)


def numbers(data: bytes, dtype: DTypeLike) -> np.ndarray:
    """All the numbers in a text."""
    cursor = Cursor(data)
    parts = [convert([], dtype)]
    while words := cursor.words(_BATCH):
        parts.append(convert(words, dtype))
    return np.concatenate(parts)


class Cursor:
    """A place in a file whose arrays are text or, if `order` is "<" or ">", binary in that byte order."""

    def __init__(self, data: bytes, order: str = "") -> None:
        self.data, self.order, self.at = data, order, 0

    def line(self) -> bytes:
        if self.at >= len(self.data):
            raise EOFError
        end = self.data.find(b"\n", self.at)
        start = self.at
        self.at = len(self.data) if end < 0 else end + 1
        return self.data[start : self.at].strip()

    def peek(self) -> bytes:
        """The next word, which is empty at the end of the file."""
        match: Any = _WORD.match(self.data, self.at)
        return match[1]

    def filled_line(self) -> bytes:
        """The next line that is not blank."""
        while not (line := self.line()):
            pass
        return line

    def until(self, mark: bytes) -> bytes:
        """All that comes before `mark`. The cursor moves past the mark."""
        start = self.at
        end = self.data.find(mark, start)
        if end < 0:
            raise EOFError
        self.at = end + len(mark)
        return self.data[start:end]

    def words(self, most: int) -> list[bytes]:
        """The next `most` words, or fewer at the end of the file."""
        size = _BYTES_A_WORD * most + 64
        while True:
            end = min(self.at + size, len(self.data))
            words = self.data[self.at : end].split(None, most)
            if len(words) > most:
                unsplit = words.pop()
                self.at = end - len(unsplit)
                return words
            if end == len(self.data):
                self.at = end
                return words
            size *= 2

    def array(self, count: int, dtype: DTypeLike) -> np.ndarray:
        """The next `count` values. A count that the rest of the file cannot hold is refused first."""
        count = check_size(count, MOST_VALUES, "values")
        dtype = np.dtype(dtype)
        # As text, a value takes at least a digit, and a space unless it is the last.
        least_bytes = count * dtype.itemsize if self.order else 2 * count - 1
        if least_bytes > len(self.data) - self.at:
            raise EOFError
        if self.order:
            values = np.frombuffer(self.data, dtype.newbyteorder(">" if self.order == ">" else "<"), count, self.at)
            self.at += values.nbytes
            return values.astype(dtype)
        values = np.empty(count, dtype if dtype.kind == "f" else np.int64)
        for start in range(0, count, _BATCH):
            part = values[start : start + _BATCH]
            words = self.words(len(part))
            if len(words) < len(part):
                raise EOFError
            part[:] = convert(words, dtype)
        return values

    def table(self, rows: int, columns: int, dtype: DTypeLike) -> np.ndarray:
        return self.array(rows * check_size(columns, MOST_VALUES, "columns"), dtype).reshape(rows, columns)

    def count(self, limit: int, what: str, dtype: DTypeLike = np.int64) -> int:
        """The next value, which is a number of `what` and must be within `limit`."""
        return check_size(self.array(1, dtype)[0], limit, what)
