"""What the readers share: what they return, their limits, and errors that name the file."""

from __future__ import annotations

import math
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np
import psutil

from fem.io.limits import MOST_VALUES, check_size

MOST_TEXT_BYTES = 4_000_000_000  # of a text file, or of a workbook once unpacked
MOST_FILES = 1_000_000
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ParseError, UnicodeError, RecursionError, OverflowError)


@dataclass(frozen=True, eq=False)
class Stored:
    """An array, with what its file says of it."""

    values: np.ndarray
    name: str
    samples_first: bool = False  # known, not guessed
    column_major: bool = False
    native: bool = False  # from a saved Dataset, so in the order of its space
    points: np.ndarray | None = None  # the places of the second axis of (samples, places, components)
    on_cells: bool | None = None
    cells: np.ndarray | None = None  # the flat connectivity of the file's own mesh
    labels: tuple[str, ...] = ()  # of the samples
    columns: tuple[str, ...] = ()
    from_table: bool = False


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Errors raised meanwhile name the file, once."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the working directory.")
    try:
        if not path.stat().st_size:
            raise ValueError("it is empty. Export it again.")
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"Cannot read {path}: it is damaged ({str(error) or 'cut short'}). Copy or export it again."
        ) from error
    except ValueError as error:
        if str(error).startswith("Cannot read "):
            raise
        cause = " ".join(str(error).split())
        cause = cause if cause.endswith(".") else f"it is damaged ({cause}). Copy or export it again."
        raise ValueError(f"Cannot read {path}: {cause}") from error


def check_room(shape: Iterable[int], itemsize: int = 8) -> None:
    """Refuse an array that is past the limit or larger than memory, before it is allocated."""
    count = check_size(math.prod(check_size(n, MOST_VALUES, "values") for n in shape), MOST_VALUES, "values")
    if count * itemsize > 1e8 and count * itemsize > (memory := psutil.virtual_memory().total):
        raise ValueError(
            f"it claims {count:,} values, which take {count * itemsize / 1e9:.3g} GB, and this machine has "
            f"{memory / 1e9:.3g} GB of memory. If it is not damaged, use fewer samples."
        )


def natural(name: str) -> list[str | float]:
    """A key that sorts `run2` before `run10`, and `k0.25` before `k0.5`."""
    return [float(part) if i % 2 else part.casefold() for i, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", name))]


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message."""
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return f"[{shown}, and {len(names) - most:,} more]" if len(names) > most else f"[{shown}]"
