"""What the readers of arrays return, and errors that name the file."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ParseError, UnicodeError, RecursionError, OverflowError)


@dataclass(frozen=True, eq=False)
class Stored:
    """An array, with what its file says of it."""

    values: np.ndarray
    name: str
    samples_first: bool = False  # known, not guessed
    column_major: bool = False
    from_dataset: bool = False  # a saved one, so in the order of its space
    points: np.ndarray | None = None  # the places of the second axis of (samples, places, components)
    on_cells: bool | None = None
    cells: np.ndarray | None = None  # the flat connectivity of the file's own mesh
    labels: tuple[str, ...] = ()  # of the samples
    columns: tuple[str, ...] = ()
    from_table: bool = False


class LazyArrays(Mapping[str, np.ndarray]):
    """Arrays that are each read when asked for."""

    def __init__(self, loaders: Mapping[str, Callable[[], np.ndarray]]) -> None:
        self._loaders = loaders

    def __getitem__(self, name: str) -> np.ndarray:
        return self._loaders[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaders)

    def __len__(self) -> int:
        return len(self._loaders)


def require_file(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the working directory.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Errors raised meanwhile name the file, once."""
    require_file(path)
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
