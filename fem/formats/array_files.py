"""Choosing the reader or writer of a file of arrays, by its suffix."""

import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from fem.files import atomic_path
from fem.formats import (
    comsol,
    excel,
    frames,
    hdf5,
    matlab,
    mesh_files,
    npz,
    pvd,
    sweeps,
    tecplot,
    text,
    unsupported,
    varying_meshes,
    xdmf,
)
from fem.formats.errors import unreadable
from fem.formats.names import Absent, choose
from fem.formats.raw import RawMesh, joined, spelled_time
from fem.formats.stored import Stored, require_file
from fem.formats.table import TableFile

_CONTAINERS = {".npy": npz.opened, ".npz": npz.opened, ".mat": matlab.opened}
_CONTAINERS |= dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), hdf5.opened)
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".tab", ".asc", ".out", ".rpt", ".lis", ".lst", ".prn", ".raw", ".xy", ".xls")
_EXCEL = (".xlsx", ".xlsm")
XDMF = (".xdmf", ".xmf")
_VTK = (".vtu", ".pvtu", ".vtk", ".vtp", ".vts", ".vtr", ".vti", ".pvtp", ".pvts", ".pvtr", ".pvti", ".vtm", ".pvd")
_RESULTS = (
    ".msh",
    ".med",
    ".rmed",
    ".tec",
    ".frd",
    ".e",
    ".exo",
    ".ex2",
    ".cgns",
    ".case",
    ".encas",
    ".vtkhdf",
    ".foam",
)
SUFFIXES = (*_CONTAINERS, *_TEXT, *_EXCEL, *_VTK, *XDMF, *_RESULTS)
WRITTEN = (".npy", ".npz", ".csv", ".mat")
_STEPS = {"": slice(None), "first": slice(1), "last": slice(-1, None)}  # that are read for each end
_MOST_MATLAB_BYTES, _LONGEST_MATLAB_NAME = 2**31, 63


def read(path: Path, wanted: str | None, one_sample: bool, pieces: bool = False) -> Stored | TableFile:
    """The array or field `wanted`. If the file holds `one_sample`, its fields `u1` and `u2` are no samples of `u`.

    With `pieces`, the files of a collection may have different meshes.
    """
    suffix = path.suffix.lower()
    if has_mesh(path):
        name, end = sweeps.split_end(wanted)
        found = _on_mesh(path, name, one_sample, _STEPS[end], pieces and not end)
        return sweeps.at_end(found, end) if end else found
    if suffix in _CONTAINERS:
        with _CONTAINERS[suffix](path) as arrays:
            saved = "dataset_version" in arrays and wanted in ("inputs", "outputs")
            stored = choose(arrays, wanted, path)
            first = stored.samples_first or saved
            return replace(stored, samples_first=first, from_dataset=saved, column_major=suffix == ".mat")
    if suffix in _EXCEL:
        table, name, columns = excel.read(path, wanted)
        return TableFile(table, path, name, *sweeps.split_end(columns))
    if suffix == ".gz" or (suffix not in _TEXT and b"\0" in mesh_files.head(path)):
        raise unreadable(path, f"its suffix names no format of snapshots. Use {', '.join(SUFFIXES)}.")
    return TableFile(text.read(path), path, path.stem, *sweeps.split_end(wanted))


def has_mesh(path: Path) -> bool:
    """Whether a file of snapshots brings its mesh. Some suffixes are used for tables too."""
    require_file(path)
    suffix = path.suffix.lower()
    head = mesh_files.head(path)
    unsupported.refuse(path, head)
    if suffix in _CONTAINERS:
        return suffix == ".hdf" and b"VTKHDF" in head
    if suffix in _TEXT:
        return tecplot.is_tecplot(head) or comsol.is_sectionwise(head)
    return suffix not in _EXCEL and mesh_files.format_of(path, head) is not None


def write(path: Path, values: np.ndarray, name: str, overwrite: bool, key: str = "outputs") -> None:
    """Write an array with a row a sample. `key` names it in an `.npz`."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        header = [f"{name}_{i}" for i in range(values.shape[1])] if values.ndim > 1 else [name]
        text.write(path, header, values, overwrite)
        return
    write_named(path, {key if suffix == ".npz" else name: values}, overwrite)


def write_named(path: Path, arrays: Mapping[str, np.ndarray], overwrite: bool) -> None:
    """Write an `.npz` or a `.mat` with these arrays, or an `.npy` with the only one."""
    suffix = path.suffix.lower()
    if suffix == ".mat" and max(values.nbytes for values in arrays.values()) >= _MOST_MATLAB_BYTES:
        raise ValueError(f"Cannot write {path}: MATLAB reads at most 2 GB in this format. Use .npy, or fewer samples.")
    with atomic_path(path, overwrite) as temporary, open(temporary, "wb") as file:
        if suffix == ".mat":
            from scipy.io import savemat

            savemat(file, {matlab_name(name): values for name, values in arrays.items()}, oned_as="column")
        elif suffix == ".npz":
            with zipfile.ZipFile(file, "w") as archive:  # numpy.savez would take `file` for its own argument
                for name, values in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, values)
        else:
            # Given a real file, NumPy writes past Python, and does not say why that failed.
            stream: Any = SimpleNamespace(write=file.write)
            np.save(stream, next(iter(arrays.values())))


def matlab_name(name: str) -> str:
    """The nearest name that MATLAB allows a variable."""
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    if not name[:1].isalpha():
        name = "x" + name
    return name[:_LONGEST_MATLAB_NAME]


def progress(items: list, name: str) -> Iterable:
    from tqdm import tqdm  # slow to import, and only a series needs it

    return tqdm(items, desc=f"reading {Path(name).name}", unit="file", delay=2, leave=False, disable=None)


def _on_mesh(path: Path, wanted: str | None, one_sample: bool, which: slice, pieces: bool = False) -> Stored:
    """A field of a file that brings its mesh, with a sample for each of those steps that hold it."""
    if path.suffix.lower() in XDMF:
        return xdmf.read_field(path, wanted, one_sample)
    if path.suffix.lower() == ".pvd":
        steps = pvd.steps(path)[which]
        parts = (_listed_step(path, step, wanted) for step in progress(steps, path.name))
        series = varying_meshes.series if pieces else frames.series
        return series(parts, len(steps))
    with mesh_files.parsed(path) as raw:
        if raw.check_steps and which != _STEPS["first"]:
            raw.check_steps()
        if not raw.steps:
            return sweeps.with_times(frames.field(raw, wanted, path, one_sample))
        return frames.series(_steps(raw, wanted, path, which), len(raw.steps[which]))


def _listed_step(path: Path, step: pvd.Step, wanted: str | None) -> tuple[str, Stored]:
    """The name and the field of a step of a collection, whose files are the pieces of one mesh."""
    first = step.files[0]
    with ExitStack() as stack:
        raw = joined([stack.enter_context(mesh_files.parsed(file)) for file in step.files])
        return str(first), frames.at_time(frames.field(raw, wanted, first, True), step.time, (path, step.listed))


def _steps(raw: RawMesh, wanted: str | None, path: Path, which: slice) -> Iterator[tuple[str, Stored]]:
    """The named steps that hold a field. Solvers leave fields out of some, above all the first."""

    def step(k: int, name: str | None) -> tuple[str, Stored]:
        time, load = raw.steps[k]
        found = frames.field(mesh_files.tidied(load()), name, path, True)
        return f"time {spelled_time(time)}", frames.at_time(found, time)

    def holding(numbers: Iterable[int], name: str | None) -> Iterator[tuple[str, Stored]]:
        for k in progress(list(numbers), path.name):
            with suppress(Absent):
                yield step(k, name)

    every = range(len(raw.steps))
    try:
        last = step(every[-1], wanted)
    except Absent:
        is_end = which == _STEPS["last"]
        if raw.may_end_in_part and which != _STEPS["first"]:
            raise
        earlier = holding(reversed(every[:-1]), wanted) if is_end else holding(every[:-1], wanted)
        found = list(islice(earlier, 1 if is_end else which.stop))
        if not found:
            raise
        yield from map(_as_end, found) if is_end else found
        return
    yield from islice(chain(holding(every[which.start : -1], wanted or last[1].name), [last]), which.stop)


def _as_end(step: tuple[str, Stored]) -> tuple[str, Stored]:
    """The last step that holds a field, where later steps hold only others."""
    name, stored = step
    doubt = f"The last steps of a file lack {stored.name!r}, so @last is the last step that holds it."
    return name, replace(stored, doubts=(*stored.doubts, doubt))
