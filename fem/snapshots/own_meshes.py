"""Samples that each lie on a mesh of their own: telling that they do, and reading each on its mesh."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem.formats import array_files, varying_meshes
from fem.formats.raw import RawMesh
from fem.formats.stored import Stored, reading
from fem.mesh import Mesh, build_mesh
from fem.shapes import checked_meshes, have_same_cells, is_same_mesh, stacked
from fem.snapshots import deformed, sources
from fem.snapshots.fields import Field
from fem.snapshots.sources import Source
from fem.space import FESpace

IN_TIME = (
    "Runs in time on shapes that vary are not supported. Learn one step, as with NAME@last; or, if the points only "
    "follow the solution, give the undeformed mesh with mesh=."
)


def given_meshes(spec: Any) -> Field | None:
    """The meshes of a folder or a pattern, as samples that can be paired; `None` for one file or `Mesh`."""
    files = sources.members(str(spec)) if sources.is_path(spec) else None
    if files is None:
        return None
    meshes = [Mesh.read(file) for file in array_files.progress(files, str(spec))]
    listed = Stored(np.arange(len(files))[:, None], "meshes", True, labels=sources.labels_of(files))
    return with_meshes(listed, f"meshes in {spec}", meshes)


def differ(meshes: Sequence[Mesh]) -> bool:
    return not all(is_same_mesh(meshes[0], mesh, names=True) for mesh in meshes[1:])


def with_meshes(stored: Stored, role: str, meshes: Sequence[Mesh]) -> Field:
    found = unread(stored, role, meshes[0])
    try:
        found.meshes = checked_meshes(meshes)
    except ValueError as error:
        raise ValueError(f"The {role} differ in kind. {error}") from None
    return found


def unread(stored: Stored, role: str, mesh: Mesh) -> Field:
    """A stand-in by which samples are paired, before each is read on its mesh."""
    return Field(np.arange(len(stored.values))[:, None], FESpace(mesh), None, replace(stored, moved=""), role)


def is_among(mesh: Any, specs: Sequence[Any]) -> bool:
    """Whether `mesh` names the same several files as one of the `specs`, and so only asks for their own meshes."""
    files = sources.members(str(mesh)) if sources.is_path(mesh) else None
    own = (sources.members(sources.split_spec(spec)[0]) for spec in specs if sources.is_path(spec))
    return bool(files) and files in own and array_files.has_mesh((files or [])[0])


def varying(inputs: Sequence[Source], outputs: Sequence[Source], names: bool) -> int | None:
    """Which source, counted through both, shows that the files' meshes differ, if only in their groups' `names`."""
    every = [*inputs, *outputs]
    for k in (*range(len(inputs), len(every)), *range(len(inputs))):
        stored = every[k][0]
        if not isinstance(stored, Stored) or not stored.pieces or not all(piece.mesh for piece in stored.pieces):
            continue
        if stored.misfit or stored.recut or stored.moved or (names and _only_names_differ(stored)):
            return k
    return None


def _only_names_differ(stored: Stored) -> bool:
    first, *others = (piece.mesh for piece in stored.pieces if piece.mesh)
    return any(mesh is not first and varying_meshes.have_same_shape(mesh, first) for mesh in others)


def on_one_mesh(source: Source, remedy: str = "") -> Source:
    """Without its pieces, or an error if they do not fit together."""
    stored, role = source
    if not isinstance(stored, Stored):
        return source
    if stored.misfit:
        raise ValueError(stored.misfit + remedy * all(piece.mesh for piece in stored.pieces))
    return replace(stored, pieces=()), role


def note_names(fields: Sequence[Field], loaded: Sequence[Source]) -> None:
    """Groups that move on one mesh are not seen, which matters unless an input field tells where they are."""
    if not any(field.space for field in fields if not field.output):
        for stored, role in loaded:
            if isinstance(stored, Stored) and stored.pieces and stored.mesh and _only_names_differ(stored):
                if stored.name in stored.mesh.cell_data:  # the groups are what is learnt
                    continue
                fields[-1].doubt(
                    f"The {role} have one mesh, but its boundaries or regions differ from file to file. Only the "
                    "inputs are learnt from; to learn from those groups too, give the files' pattern with mesh=."
                )
                return


def check_runs(fields: Sequence[Field]) -> None:
    """Refuse runs that start from different shapes."""
    for field in fields:
        starts = [origin.points for origin in field.stored.origins] if field.steps and field.stored.moved else []
        ends = [np.array([each.min(axis=0), each.max(axis=0), each.std(axis=0)]) for each in starts if each is not None]
        if ends and np.ptp(ends, axis=0).max() > 1e-5 * np.abs(ends[0]).max():
            raise ValueError(f"The runs of the {field.role} start from different meshes. {IN_TIME}")


def of_files(source: Source, spec: Any, inputs: Sequence[str], outputs: Sequence[str]) -> list[Mesh]:
    """Those in the files, or the single one that they all are, once any deformation is taken out.

    `inputs` and `outputs` name the arrays that are learnt from and learnt, which are thus no part of the mesh.
    """
    stored, role = source
    assert isinstance(stored, Stored)
    raws = [
        replace(raw, cell_data={name: load for name, load in raw.cell_data.items() if name not in (*inputs, *outputs)})
        for piece in stored.pieces
        if (raw := piece.mesh)
    ]
    meshes = _built(raws, stored.pieces)
    for name, moves in _displacements(stored, spec, inputs, meshes):
        some = np.unique(np.linspace(0, len(meshes) - 1, deformed.TELLING).astype(int))
        own = [meshes[k] for k in some], [moves[k][meshes[k].source_indices, : meshes[k].points.shape[1]] for k in some]
        if factor := deformed.common_factor(*own) or deformed.flattening_factor(*own):
            factor = rounded if abs((rounded := float(f"{factor:.2g}")) - factor) < 2e-3 * abs(factor) else factor
            warnings.warn(
                f"The {role} were exported on the deformed mesh: its points have moved by {factor:.4g} times "
                f"{name!r}, which gives the answer away. They are moved back, so predict on undeformed meshes.",
                stacklevel=5,
            )
            raws = [_moved(raw, -factor * u) for raw, u in zip(raws, moves, strict=True)]
            meshes, reach = _built(raws, stored.pieces), 2e-2 * abs(factor) * max(np.abs(u).max() for u in moves)
            same = have_same_cells(meshes) and np.ptp([mesh.points for mesh in meshes], axis=0).max() <= reach
            return meshes[:1] if same else meshes
    return meshes if differ(meshes) else meshes[:1]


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
    where, wanted = sources.split_spec(spec)
    step = "".join((wanted or "").rpartition("@")[1:]) if (wanted or "").endswith(("@first", "@last")) else ""
    others = [name for name in stored.pieces[0].beside if deformed.is_displacement(name) and name != stored.name]
    for name in (name for name in (stored.name, *others) if name not in inputs):
        with suppress(ValueError):
            found: Any = stored if name == stored.name else sources.load(f"{where}:{name}{step}", "", None, True)[0]
            moves = [piece.values[0].astype(np.float64) for piece in found.pieces if not piece.on_cells]
            if len(moves) == len(meshes) and all(
                len(u) == mesh.source_size and mesh.points.shape[1] <= u.shape[1] <= 3 and np.isfinite(u).all()
                for u, mesh in zip(moves, meshes, strict=True)
            ):
                yield name, moves


def read_each(field: Field, meshes: Iterable[Mesh], read: Callable[[Stored, str, Mesh], Field]) -> list[Field]:
    """The samples that `unread` stood in for, each on its mesh."""
    found = []
    for k, (piece, mesh) in enumerate(zip(field.stored.pieces, meshes, strict=True)):
        label = field.stored.labels[k] if field.stored.labels else f"sample {k}"
        found.append(read(replace(piece, labels=(label,), moved=""), f"{field.role} ({label})", mesh))
        found[-1].check_finite()
    return found


def joined(field: Field, samples: Sequence[Field]) -> Field:
    """The stand-in with the rows of its samples."""
    first = samples[0]
    for each in samples:
        if (kinds := (_kind(each), _kind(first)))[0] != kinds[1]:
            raise ValueError(f"The {each.role} are {kinds[0]}, but the {first.role} {kinds[1]}. Export all alike.")
    # What is doubtful of one file mostly is of all.
    doubts = next((each.doubts for each in samples if each.doubts), [])
    field.rows, field.space, field.first = stacked([each.rows[0] for each in samples]), first.space, first
    field.stored = replace(field.stored, pieces=(), columns=first.stored.columns)
    field.notes, field.doubts = first.notes + field.notes, list(dict.fromkeys(field.doubts + doubts))
    return field


def _kind(field: Field) -> str:
    if field.space is None:
        return f"{field.rows.shape[1]} numbers"
    return f"a field of {field.space.components} components on the {'vertices' if field.space.degree else 'cells'}"


def has_pieces(source: Source) -> bool:
    """Whether each sample is a field that must be read on its own mesh."""
    stored = source[0]
    return isinstance(stored, Stored) and bool(stored.pieces) and bool(stored.misfit or stored.points is not None)


def stems(labels: Sequence[str]) -> list[str]:
    """Distinct names without folders or suffixes, for the files that belong to these samples."""
    names = [Path(label).with_suffix("").as_posix().replace("/", "_") for label in labels]
    return (
        names if len({name.casefold() for name in names}) == len(names) else [f"{n}_{k}" for k, n in enumerate(names)]
    )
