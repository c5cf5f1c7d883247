"""From a name such as `data.mat:u`, `runs/` or `runs/*.vtu:u` to what is stored there."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from fem.files import PathLike
from fem.io import npz
from fem.io.arrays import excel, frames, hdf5, matlab, text, vtk, xdmf
from fem.io.arrays._base import MOST_FILES, Stored, natural, reading
from fem.io.arrays._names import choose
from fem.io.limits import check_size
from fem.io.snapshots.tables import TableFile
from fem.mesh import Mesh

_CONTAINERS = {".npy": npz.opened, ".npz": npz.opened, ".mat": matlab.opened}
_CONTAINERS |= dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), hdf5.opened)
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".tab", ".asc", ".out")
_EXCEL, _VTK, _XDMF = (".xlsx", ".xlsm"), (".vtu", ".pvtu", ".vtk", ".vtp", ".vts", ".vtr", ".vti"), (".xdmf", ".xmf")
SUFFIXES = (*_CONTAINERS, *_TEXT, *_EXCEL, *_VTK, ".pvd", *_XDMF)
_WITH_MESH = (*_VTK, ".pvd", *_XDMF)


def split_spec(spec: PathLike) -> tuple[str, str | None]:
    """The file, folder or pattern in `spec`, and the name after its colon."""
    whole = os.fspath(spec)
    if not os.path.exists(whole):
        # A path and a name may both hold colons, so a known suffix or an existing path marks the split.
        for i in (match.start() for match in re.finditer("(?<=..):|(?<=^.):(?![/\\\\])", whole)):
            if Path(whole[:i]).suffix.lower() in SUFFIXES or os.path.exists(whole[:i]) or glob.has_magic(whole[:i]):
                return whole[:i], whole[i + 1 :]
    return whole, None


def members(where: str) -> list[Path] | None:
    """The files of a folder or a pattern, in natural order; `None` for a single file."""
    if os.path.isdir(where):
        files = _in_folder(Path(where))
    elif glob.has_magic(where) and not os.path.exists(where):
        files = [Path(name) for name in glob.glob(where, recursive=True) if os.path.isfile(name)]
        if not files:
            raise FileNotFoundError(f"No file matches {where}. Check the pattern and the working directory.")
    else:
        return None
    check_size(len(files), MOST_FILES, "files")
    return sorted(files, key=lambda file: (natural(str(file.with_suffix(""))), file))


def load(spec: PathLike, mesh: Mesh | None = None) -> Stored | TableFile:
    """What `spec` names. Each file of a folder or pattern is a sample, or a series of them."""
    where, wanted = split_spec(spec)
    if (files := members(where)) is None:
        return _load_file(Path(where), wanted, one_sample=False)
    parts = ((str(file), _sample(file, wanted, mesh)) for file in _progress(files, where))
    whole = frames.series(parts, len(files))
    root = os.path.commonpath([file.absolute().parent for file in files])
    labels = tuple(file.absolute().relative_to(root).as_posix() for file in files)
    name = Path(root).name if whole.name == files[0].stem and wanted is None else whole.name
    return replace(whole, name=name, labels=labels if len(labels) == len(whole.values) else ())


def load_array(spec: PathLike) -> np.ndarray:
    found = load(spec)
    if isinstance(found, TableFile):
        with reading(found.path):
            return found.by_sample().values
    return found.values[:, :, 0] if found.points is not None and found.values.shape[2] == 1 else found.values


def mesh_file(spec: PathLike) -> Path | None:
    """The file, or the first of the series, that `spec` names, if it is of a kind that brings its mesh."""
    where = split_spec(spec)[0]
    first = (members(where) or [Path(where)])[0]
    return first if first.suffix.lower() in _WITH_MESH else None


def _in_folder(folder: Path) -> list[Path]:
    files = [f for f in folder.iterdir() if f.suffix.lower() in SUFFIXES and f.name[0] not in ".~" and f.is_file()]
    counts = Counter(file.suffix.lower() for file in files)
    if not counts:
        raise ValueError(
            f"The folder {folder} holds no snapshot files. For files in its subfolders, give a pattern in quotes, "
            f"such as '{folder / '*' / 'u.vtu'}'."
        )
    # Pieces, heavy data and a table of parameters may lie beside the samples.
    suffix = next((s for s in (".pvtu", *_XDMF, ".vtu") if counts[s] > 1), None) or max(
        sorted(counts), key=counts.__getitem__
    )
    files = [file for file in files if file.suffix.lower() == suffix]
    files = [file for file in files if file.stem.lower() != "mesh"] or files
    kinds = Counter(re.sub(r"\d([\d.]*\d)?(e-?\d+)?", "*", file.name) for file in files).most_common(2)
    if len(kinds) > 1 and kinds[1][1] > 1:
        raise ValueError(
            f"The folder {folder} holds several series, {kinds[0][0]} and {kinds[1][0]}. Give a pattern in quotes, "
            f"such as '{folder / kinds[0][0]}', or '{folder / f'*{suffix}'}' for all."
        )
    return files


def _progress(items: list, name: str) -> tqdm:
    return tqdm(items, desc=f"reading {Path(name).name}", unit="file", delay=2, leave=False, disable=None)


def _load_file(path: Path, wanted: str | None, one_sample: bool) -> Stored | TableFile:
    suffix = path.suffix.lower()
    if suffix in _CONTAINERS:
        with _CONTAINERS[suffix](path) as arrays:
            native = "dataset_version" in arrays and wanted in ("inputs", "outputs")
            stored = choose(arrays, wanted, path)
            first = stored.samples_first or native
            return replace(stored, samples_first=first, native=native, column_major=suffix == ".mat")
    if suffix in _TEXT:
        return TableFile(text.read(path), path, path.stem, wanted)
    if suffix in _EXCEL:
        table, name, columns = excel.read(path, wanted)
        return TableFile(table, path, name, columns)
    if suffix in _XDMF:
        return xdmf.read(path, wanted, one_sample)
    if suffix == ".pvd":
        steps = vtk.steps(path)
        return frames.series(((str(s[0]), _step(s, wanted, True)) for s in _progress(steps, path.name)), len(steps))
    if suffix in _VTK:
        return _step([path], wanted, one_sample)
    with reading(path):
        hint = "Save it as .xlsx or .csv." if suffix in (".xls", ".ods") else f"Use one of {', '.join(SUFFIXES)}."
        raise ValueError(f"its suffix names no format of snapshots. {hint}")


def _step(pieces: list[Path], wanted: str | None, one_sample: bool) -> Stored:
    with reading(pieces[0]):
        return frames.field(frames.join([vtk.read_frame(piece) for piece in pieces]), wanted, pieces[0], one_sample)


def _sample(path: Path, wanted: str | None, mesh: Mesh | None) -> Stored:
    found = _load_file(path, wanted, one_sample=True)
    if isinstance(found, TableFile):
        with reading(path):
            if len(found.table.values) == 1:
                return replace(found.by_sample(), samples_first=True)
            found = found.by_node(mesh, one_sample=True) or found.by_sample()
    return found if found.samples_first else replace(found, values=found.values[None], samples_first=True)
