"""From a name such as `data.mat:u`, `runs/` or `runs/*.vtu:u` to what is stored there."""

import glob
import os
import re
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem.checks import real_array
from fem.files import PathLike
from fem.formats import array_files, by_library, frames
from fem.formats.array_files import SUFFIXES
from fem.formats.limits import MOST_FILES, check_size
from fem.formats.names import natural_key
from fem.formats.raw import NoCells
from fem.formats.stored import Stored, reading
from fem.formats.table import TableFile
from fem.mesh import Mesh
from fem.snapshots import scattered, tables

Source = tuple[Stored | TableFile, str]  # with its role in messages
Dofs = list[tuple[np.ndarray, str]]  # sets of dof coordinates, likewise


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def as_list(given: Any, outputs: Any = None) -> list[Any]:
    """`given` as a list of sources. A list of arrays is one source, of samples, unless each has all the samples."""
    if not isinstance(given, list | tuple):
        return [given]
    whole = given and all(isinstance(each, np.ndarray) and each.ndim for each in given)
    if whole and len({len(each) for each in given}) == 1:
        counted = isinstance(outputs, np.ndarray) and outputs.shape[:1] == given[0].shape[:1] != (len(given),)
        whole = len({each.shape for each in given}) > 1 or (counted and given[0].ndim > 1)
        return list(given) if whole else [given]
    return list(given) if any(map(is_path, given)) else [given]


def load(given: Any, role: str, mesh: Mesh | None) -> Source:
    """What an array, a file, a folder or a pattern holds. Only a series of tables needs the `mesh`."""
    if is_path(given):
        return _load_spec(given, mesh), f"{role} in {given}"
    return Stored(real_array(given, f"The {role}"), role), role


def find_mesh(mesh: Any, outputs: Any) -> Mesh:
    """The given mesh, or the one in the files of the outputs."""
    if mesh is None:
        return _own_mesh(outputs)
    if isinstance(mesh, Mesh):
        return mesh
    series = not os.path.isfile(mesh) and (os.path.isdir(mesh) or glob.has_magic(os.fspath(mesh)))
    return Mesh.read((series and mesh_file(mesh)) or mesh)


def _own_mesh(outputs: Any) -> Mesh:
    points = None
    if is_path(outputs):
        with suppress(NoCells):
            if (file := mesh_file(outputs)) is not None:
                return Mesh.read(file)
        where, wanted = split_spec(outputs)
        files = members(where)
        found = array_files.read((files or [Path(where)])[0], wanted, files is not None)
        points = tables.coordinates(found.table) if isinstance(found, TableFile) else found.points
    if points is None:
        raise ValueError("The snapshots bring neither a mesh nor coordinates. Give the mesh's file with mesh=.")
    warnings.warn(
        f"{outputs} has points but no cells, so the points were joined by triangulation. That may bridge narrow gaps: "
        "if you have the mesh, give it with mesh=.",
        stacklevel=4,
    )
    return scattered.join(points)


def load_dofs(given: Any) -> Dofs:
    return [] if given is None else [_coordinates(each) for each in as_list(given)]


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
    return sorted(files, key=lambda file: (natural_key(str(file.with_suffix(""))), file))


def _load_spec(spec: PathLike, mesh: Mesh | None = None) -> Stored | TableFile:
    """What `spec` names. Each file of a folder or pattern is a sample, or a series of them."""
    where, wanted = split_spec(spec)
    if (files := members(where)) is None:
        return array_files.read(Path(where), wanted, one_sample=False)
    parts = ((str(file), _sample(file, wanted, mesh)) for file in array_files.progress(files, where))
    with by_library.session():
        whole = frames.series(parts, len(files))
    root = os.path.commonpath([file.absolute().parent for file in files])
    labels = tuple(file.absolute().relative_to(root).as_posix() for file in files)
    name = Path(root).name if whole.name == files[0].stem and wanted is None else whole.name
    return replace(whole, name=name, labels=labels if len(labels) == len(whole.values) else ())


def load_array(spec: PathLike) -> np.ndarray:
    found = _load_spec(spec)
    if isinstance(found, TableFile):
        with reading(found.path):
            return tables.by_sample(found).values
    return found.values[:, :, 0] if found.points is not None and found.values.shape[2] == 1 else found.values


def mesh_file(spec: PathLike) -> Path | None:
    """The file, or the first of the series, that `spec` names, if it is of a kind that brings its mesh."""
    where = split_spec(spec)[0]
    first = (members(where) or [Path(where)])[0]
    return first if array_files.has_mesh(first) else None


def _in_folder(folder: Path) -> list[Path]:
    every = [file for file in folder.iterdir() if file.name[0] not in ".~" and file.is_file()]
    files = [file for file in every if file.suffix.lower() in SUFFIXES] or [file for file in every if not file.suffix]
    counts = Counter(file.suffix.lower() for file in files)
    if not counts:
        raise ValueError(
            f"The folder {folder} holds no snapshot files. For files in its subfolders, give a pattern in quotes, "
            f"such as '{folder / '*' / 'u.vtu'}'."
        )
    # Pieces, heavy data and a table of parameters may lie beside the samples.
    suffix = next((s for s in (".pvtu", *array_files.XDMF, ".vtu", ".frd", ".e") if counts[s] > 1), None) or max(
        sorted(counts), key=counts.__getitem__
    )
    files = [file for file in files if file.suffix.lower() == suffix]
    files = [file for file in files if file.stem.lower() != "mesh"] or files
    kinds = Counter(re.sub(r"(-|(?<=[_=])m)?\d([\d.p]*\d)?(e[-+]?\d+)?", "*", file.name) for file in files).most_common(
        2
    )
    if len(kinds) > 1 and kinds[1][1] > 1:
        raise ValueError(
            f"The folder {folder} holds several series, {kinds[0][0]} and {kinds[1][0]}. Give a pattern in quotes, "
            f"such as '{folder / kinds[0][0]}', or '{folder / f'*{suffix}'}' for all."
        )
    return files


def _sample(path: Path, wanted: str | None, mesh: Mesh | None) -> Stored:
    found = array_files.read(path, wanted, one_sample=True)
    if isinstance(found, TableFile):
        with reading(path):
            if len(found.table.values) == 1:
                return replace(tables.by_sample(found), samples_first=True)
            found = tables.by_node(found, mesh, one_sample=True) or tables.by_sample(found)
    return found if found.samples_first else replace(found, values=found.values[None], samples_first=True)


def _coordinates(given: Any) -> tuple[np.ndarray, str]:
    role = f"dof coordinates in {given}" if is_path(given) else "dof coordinates"
    values = real_array(_named_coordinates(given) if is_path(given) else given, f"The {role}")
    return (values.T if values.ndim == 2 and len(values) <= 3 < values.shape[1] else values), role


def _named_coordinates(spec: Any) -> np.ndarray:
    try:
        return load_array(spec)
    except ValueError as error:
        if "none was named" not in str(error) or "'dof_coordinates'" not in str(error):
            raise
    return load_array(f"{spec}:dof_coordinates")
