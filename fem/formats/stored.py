"""What the readers of arrays return, and errors that name the file."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np

from fem.formats.components import symmetric_order
from fem.formats.errors import Unreadable, has_remedy, one_line, unreadable
from fem.formats.raw import RawMesh
from fem.roster import Fault

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ParseError, UnicodeError, RecursionError, OverflowError)
MARKERS = (".foam", ".openfoam")  # empty files, which only mark the folder of a case
_BY_SAMPLE = ("labels", "settings", "origins", "times", "lengths", "faults", "pieces")


@dataclass(frozen=True, eq=False)
class Origin:
    """Where one sample comes from. Samples of one shape share their array of `points`."""

    file: Path
    time: float | None = None
    points: np.ndarray | None = None  # of the file's own mesh, or else the table's coordinates
    listed: tuple[Path, int] | None = None  # the collection that lists it, and its place in that list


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
    has_categories: bool = False  # whether some of the columns were made of text
    components: tuple[str, ...] = ()  # their names, if the file gives any
    present: np.ndarray | None = None  # which places have values, if the file says that the others have none
    left_out: tuple[str, ...] = ()  # a table's other columns, each with the reason
    doubts: tuple[str, ...] = ()
    from_table: bool = False
    runs: tuple[tuple[str, int], ...] = ()  # the label and the number of samples of each of several series
    times: tuple[np.ndarray, ...] = ()  # of each run's steps, once a sample is a run
    lengths: tuple[int, ...] = ()  # likewise their number, without the padding
    faults: tuple[Fault | None, ...] = ()  # of each sample; one that has a fault is a stand-in for a broken file
    mesh: RawMesh | None = None  # the first sample's, without its fields
    beside: tuple[str, ...] = ()  # the names of the arrays at its points
    pieces: tuple["Stored", ...] = ()  # each sample as its file has it, if they may have different meshes
    misfit: str = ""  # why the pieces cannot lie on one mesh; `values` then only count them
    recut: bool = False  # whether a piece has all the first's points, but covers another region

    def take(self, samples: Sequence[int] | slice) -> "Stored":
        """These samples, along the first axis."""
        if isinstance(samples, slice):
            values = self.values[samples]
            samples = range(len(self.values))[samples]
        else:
            values = self.values[list(samples)]
        taken: dict[str, Any] = {}
        for name in _BY_SAMPLE:
            if items := getattr(self, name):
                taken[name] = tuple(items[i] for i in samples)
        return replace(self, values=values, **taken)


class Samples(NamedTuple):
    """A field to write, of shape `(samples, places, components)`."""

    name: str
    values: np.ndarray
    on_cells: bool
    components: tuple[str, ...] = ()  # their names, if they have any

    def as_tensor(self, order: tuple[str, ...]) -> "Samples | None":
        """The field with its components in this order, if it is a symmetric tensor."""
        index = symmetric_order(self.components, order)
        if index is None:
            return None
        return self._replace(values=self.values[:, :, index], components=tuple(self.components[i] for i in index))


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
        if not path.stat().st_size and path.suffix.lower() not in MARKERS:
            raise ValueError("it is empty. Export it again.")
        yield
    except Unreadable:
        raise
    except _DAMAGE as error:
        raise unreadable(path, f"it is damaged ({str(error) or 'cut short'}). Copy or export it again.") from error
    except ValueError as error:
        cause = one_line(error)
        if not has_remedy(error):
            cause = f"it is damaged ({cause}). Copy or export it again."
        raise unreadable(path, cause) from error
