"""From a name such as `data.mat:u`, `runs/` or `runs/*.vtu:u` to what is stored there."""

import glob
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from fem.checks import number_array, real_array
from fem.files import PathLike
from fem.formats import array_files, by_library, frames, varying_meshes
from fem.formats.array_files import SUFFIXES
from fem.formats.limits import MOST_FILES, check_size
from fem.formats.names import natural_key
from fem.formats.raw import NoCells
from fem.formats.stored import Stored, reading
from fem.formats.table import AXIS, TableFile, key
from fem.mesh import Mesh
from fem.roster import Fault
from fem.snapshots import broken_files, scattered, tables
from fem.snapshots.broken_files import Tolerate

Source = tuple[Stored | TableFile, str]  # what is stored, and its role in messages
Dofs = list[tuple[np.ndarray, str]]  # sets of dof coordinates, each with its role in messages
NO_MESH = "The snapshots bring neither a mesh nor coordinates. Give the mesh's file with mesh=."

_FIRST_FILES = 3  # of a series, that are compared to find one that is whole
_COLON = re.compile(r"(?<=..):|(?<=^.):(?![/\\])")  # but not that of a drive, as in C:\runs
_NUMBER = re.compile(r"(-|(?<=[_=])m)?\d([\d.p]*\d)?(e[-+]?\d+)?")  # in a file's name, as 7, -0.5, m0p5 or 1e-06
# Pieces, heavy data and a table of parameters may lie beside samples of these kinds, and outnumber them.
_LEADING_SUFFIXES = (".pvtu", *array_files.XDMF, ".vtu", ".frd", ".e")


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def as_list(given: Any, outputs: Any = None) -> list[Any]:
    """`given` as a list of sources. A list of arrays is one source, of samples, unless each has all the samples."""
    if isinstance(given, list | tuple) and (any(map(is_path, given)) or _each_has_all_samples(given, outputs)):
        return list(given)
    return [given]


def _each_has_all_samples(arrays: Sequence[Any], outputs: Any) -> bool:
    """Whether the arrays are equally long, and their other axes or the `outputs` show that they are no samples."""
    if not all(isinstance(each, np.ndarray) and each.ndim for each in arrays):
        return False
    if len({len(each) for each in arrays}) != 1:
        return False
    if len({each.shape for each in arrays}) > 1:
        return True
    count = len(arrays[0])
    as_long_as_outputs = isinstance(outputs, np.ndarray) and outputs.shape[:1] == (count,)
    return as_long_as_outputs and count != len(arrays) and arrays[0].ndim > 1


def load(given: Any, role: str, mesh: Mesh | None, pieces: bool = False, tolerate: Tolerate = Tolerate.NONE) -> Source:
    """What an array, a file, a folder or a pattern holds. Only a series of tables needs the `mesh`.

    With `pieces`, the files may have different meshes, and each sample is also kept as its file has it.
    The broken files of a series that it is to `tolerate` are no error, but its `faults`.
    """
    if is_path(given):
        return _load_spec(given, mesh, pieces, tolerate), f"{role} in {given}"
    return Stored(number_array(given, f"The {role}"), role), role


def leave_out_shared(inputs: list[Source], outputs: list[Source]) -> None:
    """A whole table loses the columns that the other side chose from it: an output must not be its own input."""
    inputs[:] = [_without_shared(each, outputs, "outputs") for each in inputs]
    outputs[:] = [_without_shared(each, inputs, "inputs") for each in outputs]


def _without_shared(source: Source, others: Sequence[Source], side: str) -> Source:
    file, role = source
    if not isinstance(file, TableFile) or file.wanted is not None:
        return source
    same = [other for other, _ in others if isinstance(other, TableFile) and table_of(other) == table_of(file)]
    with reading(file.path):
        taken = sorted({j for other in same for j in tables.asked_for(other)})
    return replace(file, taken=tuple(taken), taken_by=side), role


def table_of(source: Stored | TableFile) -> tuple[Path, str] | None:
    """The file and sheet of a table."""
    return (source.path.resolve(), source.name) if isinstance(source, TableFile) else None


def mesh_of(mesh: Any, inputs: Sequence[Any], outputs: Sequence[Any], input_mesh: Any = None) -> Mesh | None:
    """The given mesh, or the one in the snapshots' files, or that of the outputs' coordinates, if there is any."""
    if mesh is not None:
        return find_mesh(mesh)
    if outputs:
        fields = [each for each in outputs if is_path(each) and not _is_design(each, inputs)]
    else:
        fields = [each for each in inputs[:1] if is_path(each)]
    others = [each for each in inputs if is_path(each) and input_mesh is None]
    found = chain(map(_own_mesh, fields), map(_joined, fields), map(_own_mesh, others))
    return next(filter(None, found), None)


def find_mesh(mesh: Any) -> Mesh:
    """A mesh, or that of a file or of the first of several."""
    if isinstance(mesh, Mesh):
        return mesh
    files = None if os.path.isfile(mesh) else members(os.fspath(mesh))
    return next(broken_files.readable(files, Mesh.read)) if files else Mesh.read(mesh)


def _is_design(output: PathLike, inputs: Sequence[Any]) -> bool:
    """Whether it is a column of the table of parameters, whose `x` and `y` are then no coordinates."""
    where, column = split_spec(output)
    specs = [split_spec(each) for each in inputs if is_path(each)]
    same = [wanted for path, wanted in specs if os.path.realpath(path) == os.path.realpath(where)]
    if column is None or not any(map(_may_choose_axes, same)):
        return False
    return os.path.isfile(where) and mesh_file(output) is None


def _may_choose_axes(wanted: str | None) -> bool:
    """Whether this choice of a table's columns takes them all, or one that is named as a coordinate is."""
    return wanted is None or any(AXIS.fullmatch(key(name)) for name in wanted.split(","))


def _own_mesh(spec: PathLike) -> Mesh | None:
    """The mesh in the file, if it brings one with cells."""
    with suppress(NoCells):
        if mesh_file(spec) is not None:
            return find_mesh(split_spec(spec)[0])
    return None


def _joined(spec: PathLike) -> Mesh | None:
    """A triangulation of the points in the file, if it gives any."""
    where, wanted = split_spec(spec)
    files = members(where)

    def points_in(file: Path) -> np.ndarray | None:
        found = array_files.read(file, wanted, one_sample=files is not None)
        return tables.coordinates(found.table) if isinstance(found, TableFile) else found.points

    first_few = islice(broken_files.readable(files or [Path(where)], points_in), _FIRST_FILES)
    points = max((each for each in first_few if each is not None), key=len, default=None)
    if points is None:
        return None
    warnings.warn(
        f"{spec} has points but no cells, so the points were joined by triangulation. That may bridge narrow gaps: "
        "if you have the mesh, give it with mesh=.",
        stacklevel=4,
    )
    return scattered.join(points)


def load_dofs(given: Any) -> Dofs:
    """The sets of dof coordinates in a file or an array, or in a list of those."""
    return [] if given is None else [_coordinates(each) for each in as_list(given)]


def split_spec(spec: PathLike) -> tuple[str, str | None]:
    """The file, folder or pattern in `spec`, and the name after its colon."""
    whole = os.fspath(spec)
    if not os.path.exists(whole):
        # A path and a name may both hold colons, so a known suffix or an existing path marks the split.
        for colon in _COLON.finditer(whole):
            where = whole[: colon.start()]
            if Path(where).suffix.lower() in SUFFIXES or os.path.exists(where) or glob.has_magic(where):
                return where, whole[colon.end() :]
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


def _load_spec(
    spec: PathLike, mesh: Mesh | None = None, pieces: bool = False, tolerate: Tolerate = Tolerate.NONE
) -> Stored | TableFile:
    """What `spec` names. Each file of a folder or pattern is a sample, or a series of them."""
    where, wanted = split_spec(spec)
    if (files := members(where)) is None:
        found = array_files.read(Path(where), wanted, False, pieces)
        return tables.as_runs(found, mesh) if isinstance(found, TableFile) else found
    bare_shapes = {}  # of the samples in the files that bring no mesh

    def read(file: Path) -> Stored:
        part = _sample(file, wanted, mesh, pieces)
        if part.mesh is None:
            bare_shapes[file] = part.values.shape[1:]
        return part

    def read_all(known: dict[Path, Fault]) -> Stored:
        shown = array_files.progress(files, where)
        if tolerate is Tolerate.NONE:
            return _series(files, ((read(file), None) for file in shown), pieces)
        return _series(files, broken_files.with_stand_ins(shown, read, known), pieces)

    whole = read_all({})
    short = broken_files.cut_short(bare_shapes) if bare_shapes and tolerate is Tolerate.SHORT_TOO else {}
    # The first file sets the places, so the others would be cut to its size without any misfit.
    if short and (whole.misfit or next(iter(bare_shapes)) in short):
        whole = read_all(short)
    is_named_after_file = wanted is None and whole.name == _first_sound(files, whole).stem
    return replace(whole, name=_root(files).name) if is_named_after_file else whole


def _series(files: Sequence[Path], found: Iterable[tuple[Stored, Fault | None]], pieces: bool) -> Stored:
    """What was `found` in these files as one array, with their labels and their faults."""
    counts: list[int] = []
    faults: list[Fault | None] = []

    def parts() -> Iterator[tuple[str, Stored]]:
        for file, (part, fault) in zip(files, found, strict=True):
            counts.append(len(part.values))
            faults.extend([fault] * len(part.values))
            yield str(file), part

    with by_library.session():
        whole = (varying_meshes.series if pieces else frames.series)(parts(), len(files))
    whole = replace(whole, faults=tuple(faults) if any(faults) else ())
    labels = labels_of(files)
    if len(labels) == len(whole.values):
        return replace(whole, labels=labels)
    return replace(whole, runs=tuple(zip(labels, counts, strict=True)))


def _first_sound(files: Sequence[Path], whole: Stored) -> Path:
    """The file that gave the series its name and its places."""
    broken_samples = whole.faults.index(None) if whole.faults else 0
    samples_in_each = whole.runs[0][1] if whole.runs else 1  # stand-ins at the start are all copies of that file
    return files[broken_samples // samples_in_each]


def labels_of(files: Sequence[Path]) -> tuple[str, ...]:
    """The paths of the files, from the folder that holds them all."""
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
    """The values that `spec` names. A scalar field at points has no axis for its one component."""
    found = load_plain(spec)
    return found.values[:, :, 0] if found.points is not None and found.values.shape[2] == 1 else found.values


def mesh_file(spec: PathLike) -> Path | None:
    """The file, or the first of the series, that `spec` names, if it is of a kind that brings its mesh."""
    where = split_spec(spec)[0]
    files = members(where)
    first = next((file for file in files if file.stat().st_size), files[0]) if files else Path(where)
    return first if array_files.has_mesh(first) else None


def _in_folder(folder: Path) -> list[Path]:
    """The files of the one series of samples in a folder."""
    every = [file for file in folder.iterdir() if file.name[0] not in ".~" and file.is_file()]
    files = [file for file in every if file.suffix.lower() in SUFFIXES] or [file for file in every if not file.suffix]
    counts = Counter(file.suffix.lower() for file in files)
    if not counts:
        raise ValueError(
            f"The folder {folder} holds no snapshot files. For files in its subfolders, give a pattern in quotes, "
            f"such as '{folder / '*' / 'u.vtu'}'."
        )
    commonest = max(sorted(counts), key=counts.__getitem__)
    suffix = next((each for each in _LEADING_SUFFIXES if counts[each] > 1), commonest)
    files = [file for file in files if file.suffix.lower() == suffix]
    files = [file for file in files if file.stem.lower() != "mesh"] or files
    patterns = Counter(_NUMBER.sub("*", file.name) for file in files)
    series = [pattern for pattern, count in patterns.most_common(2) if count > 1]
    if len(series) > 1:
        raise ValueError(
            f"The folder {folder} holds several series, {series[0]} and {series[1]}. Give a pattern in quotes, "
            f"such as '{folder / series[0]}', or '{folder / f'*{suffix}'}' for all."
        )
    return files


def _sample(path: Path, wanted: str | None, mesh: Mesh | None, pieces: bool) -> Stored:
    """What one file of a folder or pattern holds, with an axis for its samples."""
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
    has_a_row_for_each_axis = values.ndim == 2 and len(values) <= 3 < values.shape[1]
    return (values.T if has_a_row_for_each_axis else values), role


def _named_coordinates(spec: PathLike) -> np.ndarray:
    """The array that `spec` names. Of a file with several arrays, the one called `dof_coordinates` needs no name."""
    try:
        return load_array(spec)
    except ValueError:
        if split_spec(spec)[1] is None:
            with suppress(ValueError):
                return load_array(f"{spec}:dof_coordinates")
        raise
