"""HDF5 files. Only what the file itself holds is read: links to other files are not followed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem.formats.limits import check_room
from fem.formats.stored import LazyArrays, reading


@contextmanager
def file(path: Path) -> Iterator[Any]:
    """The open `h5py.File`. Errors raised meanwhile name it."""
    import h5py

    with reading(path):
        try:
            with h5py.File(path, "r", locking=False) as root:
                yield root
        except PermissionError:
            raise
        except (OSError, KeyError, RuntimeError, TypeError) as error:
            raise ValueError(f"it is damaged or not an HDF5 file ({error}). Copy or export it again.") from error


@contextmanager
def opened(path: Path) -> Iterator[Mapping[str, np.ndarray]]:
    """The numeric datasets, by their paths."""
    with file(path) as root:
        found = datasets(root)
        yield LazyArrays({name: partial(load, item) for name, item in found.items() if item.dtype.kind in "biufc"})


def datasets(root: Any) -> dict[str, Any]:
    """The datasets below `root`, by their paths."""
    import h5py

    found = {}

    def visit(name: str | bytes, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[name if isinstance(name, str) else name.decode(errors="replace")] = item

    root.visititems(visit)
    return found


def load(dataset: Any) -> np.ndarray:
    """A dataset, after checking the size that it claims."""
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name!r} keeps its values in other files. Save them in the file itself.")
    is_pairs = dataset.dtype.names == ("real", "imag")  # as MATLAB stores complex values
    if dataset.dtype.kind not in "biufcO" and not is_pairs:
        raise ValueError(f"{dataset.name!r} does not hold numbers. Save it as a plain numeric array.")
    check_room(dataset.shape, dataset.dtype.itemsize)
    if dataset.size and not dataset.id.get_storage_size():
        raise ValueError(f"{dataset.name!r} was created but never written. Export it again, and close the file.")
    values = np.asarray(dataset[()])
    if is_pairs:
        return values["real"] + 1j * values["imag"]
    fills = [np.ravel(dataset.attrs[key]) for key in ("_FillValue", "missing_value") if key in dataset.attrs]  # netCDF
    if fills and (masked := np.isin(values, np.concatenate(fills))).any():
        return np.where(masked, np.nan, values)
    return values


def check_closed(path: Path) -> None:
    """Before a library opens an HDF5 file, check that it leads to no other file and claims no array past the limits."""
    import h5py

    if not h5py.is_hdf5(path):
        return
    with file(path) as root:
        links: list[tuple[str, Any]] = []
        root.visititems_links(lambda *link: links.append(link))
        for name, link in links:
            item = root[name] if isinstance(link, h5py.HardLink) else None
            array = item if isinstance(item, h5py.Dataset) and item.shape else None
            if isinstance(link, h5py.ExternalLink) or (array and _lies_elsewhere(array)):
                raise ValueError(f"{name!r} keeps its values in other files. Save them in the file itself.")
            if array:
                check_room(array.shape, array.dtype.itemsize)


def _lies_elsewhere(dataset: Any) -> bool:
    if dataset.is_virtual and any(source.file_name != "." for source in dataset.virtual_sources()):
        return True
    return bool(dataset.external)
