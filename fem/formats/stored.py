"""What the readers of arrays return, and errors that name the file."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ParseError, UnicodeError, RecursionError, OverflowError)


@dataclass(frozen=True, eq=False)
class Origin:
    """Where one sample comes from. Samples of one shape share their array of `points`."""

    file: Path
    time: float | None = None
    points: np.ndarray | None = None  # of the file's own mesh, or else the table's coordinates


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
    ids: np.ndarray | None = None  # a table's numbers of the nodes or elements on the second axis
    labels: tuple[str, ...] = ()  # of the samples
    settings: tuple[str, ...] = ()  # what the file says of each sample, as in COMSOL's "k=4, q=2"
    origins: tuple[Origin, ...] = ()  # of each sample, for fields that come with their places
    moved: str = ""  # a sample whose points are not at the first one's places
    columns: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()  # a table's other columns, each with the reason
    doubts: tuple[str, ...] = ()
    from_table: bool = False

    def take(self, samples: Sequence[int]) -> "Stored":
        """These samples, along the first axis."""
        listed: dict[str, Any] = {name: getattr(self, name) for name in ("labels", "settings", "origins")}
        taken: dict[str, Any] = {name: each and tuple(each[i] for i in samples) for name, each in listed.items()}
        return replace(self, values=self.values[list(samples)], **taken)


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
