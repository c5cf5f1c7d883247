"""Choosing the reader or writer of a file of arrays, by its suffix."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem.files import atomic_path
from fem.formats import excel, frames, hdf5, matlab, mesh_files, npz, pvd, text, xdmf
from fem.formats.names import choose
from fem.formats.stored import Stored, reading
from fem.formats.table import TableFile

_CONTAINERS = {".npy": npz.opened, ".npz": npz.opened, ".mat": matlab.opened}
_CONTAINERS |= dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), hdf5.opened)
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".tab", ".asc", ".out")
_EXCEL, _VTK, XDMF = (".xlsx", ".xlsm"), (".vtu", ".pvtu", ".vtk", ".vtp", ".vts", ".vtr", ".vti"), (".xdmf", ".xmf")
SUFFIXES = (*_CONTAINERS, *_TEXT, *_EXCEL, *_VTK, ".pvd", *XDMF)
WITH_MESH = (*_VTK, ".pvd", *XDMF)
WRITTEN = (".npy", ".npz", ".csv", ".mat")


def read(path: Path, wanted: str | None, one_sample: bool) -> Stored | TableFile:
    """The array or field `wanted`. If the file holds `one_sample`, its fields `u1` and `u2` are no samples of `u`."""
    suffix = path.suffix.lower()
    if suffix in _CONTAINERS:
        with _CONTAINERS[suffix](path) as arrays:
            saved = "dataset_version" in arrays and wanted in ("inputs", "outputs")
            stored = choose(arrays, wanted, path)
            first = stored.samples_first or saved
            return replace(stored, samples_first=first, from_dataset=saved, column_major=suffix == ".mat")
    if suffix in _TEXT:
        return TableFile(text.read(path), path, path.stem, wanted)
    if suffix in _EXCEL:
        table, name, columns = excel.read(path, wanted)
        return TableFile(table, path, name, columns)
    if suffix in XDMF:
        return xdmf.read_field(path, wanted, one_sample)
    if suffix == ".pvd":
        steps = pvd.steps(path)
        return frames.series(((str(s[0]), _step(s, wanted, True)) for s in progress(steps, path.name)), len(steps))
    if suffix in _VTK:
        return _step([path], wanted, one_sample)
    with reading(path):
        hint = "Save it as .xlsx or .csv." if suffix in (".xls", ".ods") else f"Use one of {', '.join(SUFFIXES)}."
        raise ValueError(f"its suffix names no format of snapshots. {hint}")


def write(path: Path, values: np.ndarray, name: str, overwrite: bool, key: str = "outputs") -> None:
    """Write an array with a row a sample. `key` names it in an `.npz`."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        header = [f"{name}_{i}" for i in range(values.shape[1])] if values.ndim > 1 else [name]
        text.write(path, header, values, overwrite)
        return
    if suffix == ".mat" and values.nbytes >= 2**31:
        raise ValueError(f"Cannot write {path}: MATLAB reads at most 2 GB in this format. Use .npy, or fewer samples.")
    with atomic_path(path, overwrite) as temporary, open(temporary, "wb") as file:
        if suffix == ".mat":
            from scipy.io import savemat

            variable = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))[:63]
            savemat(file, {variable: values}, oned_as="column")
        elif suffix == ".npz":
            np.savez(file, **dict[str, Any]({key: values}))
        else:
            np.save(file, values)


def progress(items: list, name: str) -> Iterable:
    from tqdm import tqdm  # slow to import, and only a series needs it

    return tqdm(items, desc=f"reading {Path(name).name}", unit="file", delay=2, leave=False, disable=None)


def _step(pieces: list[Path], wanted: str | None, one_sample: bool) -> Stored:
    with reading(pieces[0]):
        return frames.field(frames.join([_frame(piece) for piece in pieces]), wanted, pieces[0], one_sample)


def _frame(path: Path) -> frames.Frame:
    raw = mesh_files.read_meshio(path)
    cell_data = {name: np.concatenate(parts) for name, parts in raw.cell_data.items()}
    return frames.Frame.of(raw.points, [(block.type, block.data) for block in raw.cells], raw.point_data, cell_data)
