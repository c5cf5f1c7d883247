"""From a name such as `data.mat:u`, `runs/` or `runs/*.vtu:u` to what is stored there."""

import glob
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fem.checks import real_array
from fem.files import PathLike
from fem.formats import array_files, by_library, frames, varying_meshes
from fem.formats.array_files import SUFFIXES
from fem.formats.limits import MOST_FILES, check_size
from fem.formats.names import natural_key
from fem.formats.raw import NoCells
from fem.formats.stored import Stored, reading
from fem.formats.table import AXIS, TableFile, key
from fem.mesh import Mesh
from fem.snapshots import scattered, tables

Source = tuple[Stored | TableFile, str]  # with its role in messages
NO_MESH = "The snapshots bring neither a mesh nor coordinates. Give the mesh's file with mesh=."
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


def load(given: Any, role: str, mesh: Mesh | None, pieces: bool = False) -> Source:
    """What an array, a file, a folder or a pattern holds. Only a series of tables needs the `mesh`.

    With `pieces`, the files may have different meshes, and each sample is also kept as its file has it.
    """
    if is_path(given):
        return _load_spec(given, mesh, pieces), f"{role} in {given}"
    return Stored(real_array(given, f"The {role}"), role), role


def leave_out_shared(inputs: list[Source], outputs: list[Source]) -> None:
    """A whole table loses the columns that the other side chose from it: an output must not be its own input."""
    for own, others, side in ((inputs, outputs, "outputs"), (outputs, inputs, "inputs")):
        for i, (file, role) in enumerate(own):
            if isinstance(file, TableFile) and file.wanted is None:
                same = [
                    other for other, _ in others if isinstance(other, TableFile) and table_of(other) == table_of(file)
                ]
                with reading(file.path):
                    taken = sorted({j for other in same for j in tables.asked_for(other)})
                own[i] = replace(file, taken=tuple(taken), taken_by=side), role


def table_of(source: Stored | TableFile) -> tuple[Path, str] | None:
    """The file and sheet of a table."""
    return (source.path.resolve(), source.name) if isinstance(source, TableFile) else None


def mesh_of(mesh: Any, inputs: Sequence[Any], outputs: Sequence[Any], input_mesh: Any = None) -> Mesh | None:
    """The given mesh, or the one in the snapshots' files, or that of the outputs' coordinates, if there is any."""
    if mesh is not None:
        return find_mesh(mesh)
    fields = [each for each in outputs or inputs[:1] if is_path(each) and not (outputs and _is_design(each, inputs))]
    others = [each for each in inputs if is_path(each) and input_mesh is None]
    found = chain(map(_own_mesh, fields), map(_joined, fields), map(_own_mesh, others))
    return next(filter(None, found), None)


def find_mesh(mesh: Any) -> Mesh:
    """A mesh, or that of a file or of the first of several."""
    if isinstance(mesh, Mesh):
        return mesh
    series = not os.path.isfile(mesh) and (os.path.isdir(mesh) or glob.has_magic(os.fspath(mesh)))
    return Mesh.read((members(os.fspath(mesh)) or [mesh])[0] if series else mesh)


def _is_design(output: PathLike, inputs: Sequence[Any]) -> bool:
    """Whether it is a column of the table of parameters, whose `x` and `y` are then no coordinates."""
    where, column = split_spec(output)
    specs = [split_spec(each) for each in inputs if is_path(each)]
    same = [wanted for path, wanted in specs if os.path.realpath(path) == os.path.realpath(where)]
    chosen = any(wanted is None or any(AXIS.fullmatch(key(name)) for name in wanted.split(",")) for wanted in same)
    return chosen and column is not None and os.path.isfile(where) and mesh_file(output) is None


def _own_mesh(spec: PathLike) -> Mesh | None:
    with suppress(NoCells):
        if (file := mesh_file(spec)) is not None:
            return Mesh.read(file)
    return None


def _joined(spec: PathLike) -> Mesh | None:
    where, wanted = split_spec(spec)
    files = members(where)
    found = array_files.read((files or [Path(where)])[0], wanted, files is not None)
    points = tables.coordinates(found.table) if isinstance(found, TableFile) else found.points
    if points is None:
        return None
    warnings.warn(
        f"{spec} has points but no cells, so the points were joined by triangulation. That may bridge narrow gaps: "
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


def _load_spec(spec: PathLike, mesh: Mesh | None = None, pieces: bool = False) -> Stored | TableFile:
    """What `spec` names. Each file of a folder or pattern is a sample, or a series of them."""
    where, wanted = split_spec(spec)
    if (files := members(where)) is None:
        return array_files.read(Path(where), wanted, False, pieces)
    counts: list[int] = []

    def parts() -> Iterator[tuple[str, Stored]]:
        for file in array_files.progress(files, where):
            part = _sample(file, wanted, mesh, pieces)
            counts.append(len(part.values))
            yield str(file), part

    with by_library.session():
        whole = (varying_meshes.series if pieces else frames.series)(parts(), len(files))
    labels = labels_of(files)
    name = _root(files).name if whole.name == files[0].stem and wanted is None else whole.name
    if len(labels) == len(whole.values):
        return replace(whole, name=name, labels=labels)
    return replace(whole, name=name, runs=tuple(zip(labels, counts, strict=True)))


def labels_of(files: Sequence[Path]) -> tuple[str, ...]:
    """Their paths from the folder that holds them all."""
    root = _root(files)
    return tuple(file.absolute().relative_to(root).as_posix() for file in files)


def _root(files: Sequence[Path]) -> Path:
    return Path(os.path.commonpath([file.absolute().parent for file in files]))


def load_plain(spec: PathLike) -> Stored:
    """What `spec` names, where a table has a row a sample."""
    found = _load_spec(spec)
    if isinstance(found, TableFile):
        with reading(found.path):
            return tables.by_sample(found)
    return found


def load_array(spec: PathLike) -> np.ndarray:
    found = load_plain(spec)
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


def _sample(path: Path, wanted: str | None, mesh: Mesh | None, pieces: bool) -> Stored:
    found = array_files.read(path, wanted, True, pieces)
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


def _named_coordinates(spec: PathLike) -> np.ndarray:
    """The array that `spec` names. Of a file with several arrays, the one called `dof_coordinates` needs no name."""
    try:
        return load_array(spec)
    except ValueError:
        if split_spec(spec)[1] is None:
            with suppress(ValueError):
                return load_array(f"{spec}:dof_coordinates")
        raise
