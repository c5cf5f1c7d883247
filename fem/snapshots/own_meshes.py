"""Samples that each lie on a mesh of their own: telling that they do, and reading each on its mesh.

A sample is one of the `pieces` of what was stored. It may be a run, whose mesh is that of its first step.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem.formats import array_files, sweeps, varying_meshes
from fem.formats.raw import RawMesh
from fem.formats.stored import Stored, reading
from fem.mesh import Mesh, build_mesh
from fem.shapes import checked_meshes, have_same_cells, is_same_mesh, stacked
from fem.snapshots import broken_files, deformed, runs, sources
from fem.snapshots.fields import Field
from fem.snapshots.sources import Source
from fem.space import FESpace

_LEFT_OVER = 2e-2  # of the largest movement: meshes that are this near once they are moved back are one


def given_meshes(spec: Any) -> Field | None:
    """The meshes of a folder or a pattern, as samples that can be paired; `None` for one file or `Mesh`."""
    files = _files(spec)
    if files is None:
        return None
    meshes = [Mesh.read(file) for file in array_files.progress(files, str(spec))]
    listed = Stored(np.arange(len(files))[:, None], "meshes", samples_first=True, labels=sources.labels_of(files))
    return with_meshes((listed, f"meshes in {spec}"), meshes)


def differ(meshes: Sequence[Mesh]) -> bool:
    """Whether the meshes are not all the same, in their points, their cells or their named groups."""
    return not all(is_same_mesh(meshes[0], mesh, names=True) for mesh in meshes[1:])


def stems(labels: Sequence[str]) -> list[str]:
    """Distinct names without folders or suffixes, for the files that belong to these samples."""
    names = [Path(label).with_suffix("").as_posix().replace("/", "_") for label in labels]
    if len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{name}_{k}" for k, name in enumerate(names)]


def with_meshes(source: Source, meshes: Sequence[Mesh]) -> Field:
    """A stand-in for the samples of `source` that carries their meshes."""
    stored, role = source
    assert isinstance(stored, Stored)
    found = unread(stored, role, meshes[0])
    try:
        found.meshes = checked_meshes(meshes)
    except ValueError as error:
        raise ValueError(f"The {role} differ in kind. {error}") from None
    return found


def unread(stored: Stored, role: str, mesh: Mesh) -> Field:
    """A stand-in by which samples are paired, before each is read on its mesh."""
    numbers = np.arange(len(stored.values))[:, None]
    return Field(numbers, FESpace(mesh), None, replace(stored, moved=""), role)


def is_among(mesh: Any, specs: Sequence[Any]) -> bool:
    """Whether `mesh` names the same several files as one of the `specs`, and so only asks for their own meshes."""
    files = _files(mesh)
    if not files:
        return False
    theirs = (sources.members(sources.split_spec(spec)[0]) for spec in specs if sources.is_path(spec))
    return files in theirs and array_files.has_mesh(files[0])


def varying(inputs: Sequence[Source], outputs: Sequence[Source], names: bool) -> int | None:
    """The number of the source, counted through both lists, whose files show that their meshes may differ.

    Outputs are asked first. With `names`, it is enough that the meshes' boundaries or regions differ.
    """
    numbered = list(enumerate([*inputs, *outputs]))
    for k, (stored, _) in numbered[len(inputs) :] + numbered[: len(inputs)]:
        if not isinstance(stored, Stored) or not _brings_meshes(stored):
            continue
        # The steps of several series may be samples, but their points then only follow the solution.
        moved = stored.moved and not runs.are_series(stored)
        if stored.misfit or stored.recut or moved or (names and _only_names_differ(stored)):
            return k
    return None


def has_pieces(stored: Stored) -> bool:
    """Whether each sample is a field that must be read on its own mesh."""
    return bool(stored.pieces) and bool(stored.misfit or stored.points is not None)


def on_one_mesh(source: Source, remedy: str = "") -> Source:
    """The source without its pieces. If they do not fit together and bring their meshes, the error offers `remedy`."""
    stored, role = source
    if not isinstance(stored, Stored):
        return source
    if stored.misfit:
        raise ValueError(stored.misfit + remedy if _brings_meshes(stored) else stored.misfit)
    return replace(stored, pieces=()), role


def note_names(fields: Sequence[Field], loaded: Sequence[Source]) -> None:
    """Note a doubt if named groups move on one mesh. They are not seen, unless an input field tells where they are."""
    if any(field.space for field in fields if not field.output):
        return
    for stored, role in loaded:
        if not isinstance(stored, Stored) or not stored.pieces or not stored.mesh:
            continue
        are_learnt = stored.name in stored.mesh.cell_data
        if _only_names_differ(stored) and not are_learnt:
            fields[-1].doubt(
                f"The {role} have one mesh, but its boundaries or regions differ from file to file. Only the "
                "inputs are learnt from; to learn from those groups too, give the files' pattern with mesh=."
            )
            return


def of_files(source: Source, spec: Any, inputs: Sequence[str], outputs: Sequence[str]) -> list[Mesh]:
    """The meshes in the files, or the single one that they all are, once any deformation is taken out.

    `inputs` and `outputs` name the arrays that are learnt from and learnt, which are thus no part of the mesh.
    """
    stored, role = source
    assert isinstance(stored, Stored)
    raws = [_without_arrays(piece.mesh, [*inputs, *outputs]) for piece in stored.pieces if piece.mesh]
    meshes = _built(raws, stored.pieces)
    for name, moves in _displacements(stored, spec, inputs, meshes):
        factor = deformed.factor(meshes, moves)
        if not factor:
            continue
        warnings.warn(
            f"The {role} were exported on the deformed mesh: its points have moved by {factor:.4g} times "
            f"{name!r}, which gives the answer away. They are moved back, so predict on undeformed meshes.",
            stacklevel=5,
        )
        meshes = _built([_moved(raw, -factor * move) for raw, move in zip(raws, moves, strict=True)], stored.pieces)
        reach = _LEFT_OVER * abs(factor) * max(np.abs(move).max() for move in moves)
        are_one = have_same_cells(meshes) and np.ptp([mesh.points for mesh in meshes], axis=0).max() <= reach
        return meshes[:1] if are_one else meshes
    return meshes if differ(meshes) else meshes[:1]


def read_each(field: Field, meshes: np.ndarray, read: Callable[[Stored, str, Mesh], Field]) -> list[Field]:
    """The samples that `unread` stood in for, each on its mesh. One that does not fit it is noted among the faults."""
    stored = field.stored

    def read_one(k: int) -> Field:
        piece = stored.pieces[k]
        label = stored.labels[k] if stored.labels else f"sample {k}"
        moved = piece.moved if piece.lengths else ""  # only a run's points can move on its own mesh
        return read(replace(piece, labels=(label,), moved=moved), f"{field.role} ({label})", meshes[k])

    known = {k: fault for k, fault in enumerate(stored.faults) if fault}
    samples, faults = zip(*broken_files.with_stand_ins(range(len(meshes)), read_one, known), strict=True)
    field.stored = replace(stored, faults=faults)
    return list(samples)


def joined(field: Field, samples: Sequence[Field]) -> Field:
    """Give the stand-in `field` the rows of its samples, and return it."""
    first = samples[0]
    for each in samples:
        if _kind(each) != _kind(first):
            raise ValueError(
                f"The {each.role} are {_kind(each)}, but the {first.role} {_kind(first)}. Export all alike."
            )
        if each.components != first.components and sorted(each.components) == sorted(first.components):
            raise ValueError(
                f"The {each.role} and the {first.role} order their components differently. Export all alike."
            )
    field.rows = stacked([each.rows[0] for each in samples])
    field.space, field.steps, field.first = first.space, first.steps, first
    lengths = tuple(length for each in samples for length in each.stored.lengths)
    field.stored = replace(field.stored, pieces=(), columns=first.stored.columns, lengths=lengths)
    field.components = first.components
    field.notes = first.notes + field.notes
    # What is doubtful of one file mostly is of all.
    doubts = next((each.doubts for each in samples if each.doubts), [])
    field.doubts = list(dict.fromkeys(field.doubts + doubts))
    return field


def _files(spec: Any) -> list[Path] | None:
    return sources.members(str(spec)) if sources.is_path(spec) else None


def _brings_meshes(stored: Stored) -> bool:
    return bool(stored.pieces) and all(piece.mesh for piece in stored.pieces)


def _only_names_differ(stored: Stored) -> bool:
    first, *others = (piece.mesh for piece in stored.pieces if piece.mesh)
    alike = (mesh for mesh in others if mesh is not first and varying_meshes.have_same_shape(mesh, first))
    return any(not varying_meshes.are_equal(mesh, first) for mesh in alike)


def _without_arrays(raw: RawMesh, names: Sequence[str]) -> RawMesh:
    return replace(raw, cell_data={name: load for name, load in raw.cell_data.items() if name not in names})


def _built(raws: Sequence[RawMesh], pieces: Sequence[Stored]) -> list[Mesh]:
    meshes = []
    for raw, piece in zip(raws, pieces, strict=True):
        with reading(piece.origins[0].file):
            meshes.append(build_mesh(raw))
    return meshes


def _moved(raw: RawMesh, move: np.ndarray) -> RawMesh:
    points = np.array(raw.points, np.float64)
    axes = min(points.shape[1], move.shape[1])
    points[:, :axes] += move[:, :axes]
    return replace(raw, points=points)


def _displacements(
    stored: Stored, spec: Any, inputs: Sequence[str], meshes: Sequence[Mesh]
) -> Iterator[tuple[str, list[np.ndarray]]]:
    """The arrays in the files that may have moved their points: the one that was read, and those so named."""
    others = [name for name in stored.pieces[0].beside if deformed.is_displacement(name) and name != stored.name]
    for name in (stored.name, *others):
        if name in inputs:
            continue
        pieces = stored.pieces if name == stored.name else _pieces_beside(stored, spec, name)
        moves = [_first_state(piece) for piece in pieces if not piece.on_cells]
        if len(moves) == len(meshes) and all(map(_could_move, moves, meshes)):
            yield name, moves


def _pieces_beside(stored: Stored, spec: Any, name: str) -> Sequence[Stored]:
    """The pieces of another array in the same files, at the step whose mesh was read; none if it cannot be read."""
    where, wanted = sources.split_spec(spec)
    end = "first" if stored.lengths else sweeps.split_end(wanted)[1]
    step = f"@{end}" if end else ""
    try:
        found, _ = sources.load(
            f"{where}:{name}{step}", "", None, pieces=True, tolerate=broken_files.Tolerate.UNREADABLE
        )
    except ValueError:
        return ()
    return found.pieces if isinstance(found, Stored) else ()


def _first_state(piece: Stored) -> np.ndarray:
    """The `(points, components)` values of a sample, at its first step if it is a run."""
    values = piece.values[0, 0] if piece.lengths else piece.values[0]
    return values.astype(np.float64)


def _could_move(move: np.ndarray, mesh: Mesh) -> bool:
    """Whether it is a finite vector at each point of the mesh's file."""
    is_vector = mesh.points.shape[1] <= move.shape[1] <= 3
    return len(move) == mesh.source_size and is_vector and bool(np.isfinite(move).all())


def _kind(field: Field) -> str:
    in_time = " in time" if field.steps else ""
    if field.space is None:
        return f"{field.states.shape[1]} numbers{in_time}"
    where = "vertices" if field.space.degree else "cells"
    return f"a field of {field.space.components} components on the {where}{in_time}"
