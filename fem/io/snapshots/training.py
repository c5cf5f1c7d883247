"""Reading the inputs and outputs of a dataset together, since each helps to understand the others."""

from __future__ import annotations

import glob
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem.checks import coordinates, real_array
from fem.io.arrays._base import Stored
from fem.io.snapshots import noise, pairing, sources
from fem.io.snapshots.fields import Field, Reader
from fem.io.snapshots.sites import Sites, of_dofs
from fem.io.snapshots.tables import TableFile
from fem.mesh import Mesh

Source = tuple[Stored | TableFile, str]  # with its role in messages


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def several(given: Any, outputs: Any = None) -> list[Any]:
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
    if is_path(given):
        return sources.load(given, mesh), f"{role} in {given}"
    return Stored(real_array(given, f"The {role}"), role), role


def find_mesh(mesh: Any, outputs: Any) -> Mesh:
    """The given mesh, or the one in the files of the outputs."""
    if mesh is None and not (is_path(outputs) and (mesh := sources.mesh_file(outputs))):
        raise ValueError("Only VTK and XDMF files bring their own mesh. Give the mesh's file with mesh=.")
    if isinstance(mesh, Mesh):
        return mesh
    series = not os.path.isfile(mesh) and (os.path.isdir(mesh) or glob.has_magic(os.fspath(mesh)))
    return Mesh.read((series and sources.mesh_file(mesh)) or mesh)


def read_fields(
    mesh: Mesh,
    inputs: Sequence[Any],
    outputs: Any,
    *,
    parameters: bool | None = None,
    input_mesh: Any = None,
    dof_coordinates: Any = None,
    samples_in: str | None = None,
    components: str | None = None,
) -> list[Field]:
    """Each input and then the output, if there is one. The options are those of `Dataset.read`."""
    for name, value, allowed in (
        ("samples_in", samples_in, ("rows", "columns")),
        ("components", components, ("interleaved", "blocked")),
    ):
        if value not in (None, *allowed):
            raise ValueError(f"`{name}` must be {allowed[0]!r} or {allowed[1]!r}; received {value!r}.")
    meshes = [mesh] if input_mesh is None else [mesh, find_mesh(input_mesh, None)]
    given = [load(each, "inputs", meshes[-1]) for each in inputs]
    given += [] if outputs is None else [load(outputs, "outputs", mesh)]
    dofs = read_dofs(dof_coordinates)

    def attempt(meshes: list[Mesh]) -> list[Field]:
        found = dof_sites(dofs, meshes)
        readers = [Reader(each, sites, samples_in, components) for each, sites in zip(meshes, found, strict=True)]
        readings = []
        for source, role in given[: len(inputs)]:
            if len(inputs) == 1:
                readings.append(readers[-1].readings(source, role, parameters))
                continue
            # Among several inputs, each may lie on either mesh, and `parameters` is for what lies on none.
            ways = [way for reader in readers[::-1] for way in reader.readings(source, role, parameters and None)]
            ways.sort(key=lambda way: len(readers) > 1 and not getattr(way, "space", None))
            readings.append(ways + (readers[0].readings(source, role, True) if parameters else []))
        readings += [readers[0].readings(source, role, False) for source, role in given[len(inputs) :]]
        return _choose(readings, samples_in)

    fields = attempt(meshes)
    torn = [f.space.mesh for f in fields if f.space and f.layout and f.jumps and _as_in_file(f)]
    if torn:  # the points that reading merged are the two sides of a jump
        fields = attempt([each.unmerged() if each in torn else each for each in meshes])
        fields[-1].doubts.append("The values jump between copies of a point, so the mesh's pieces are kept apart.")
    for field in fields:
        field.check_finite()
    if dofs and not any(f.layout and len(f.layout.points) and f.stored.points is None for f in fields):
        raise ValueError(
            f"The {dofs[0][1]} list {len(dofs[0][0]):,} dofs, but no array has a value for each. "
            "Give the coordinates of the space that the snapshots are in, or leave them out."
        )
    pairing.pair_up(fields)
    return fields


def check_noise(fields: Sequence[Field]) -> None:
    """Refuse a field whose values seem to lie on the wrong nodes, and note a doubt where that is less sure."""
    for field in fields:
        space, rows = field.space, field.rows
        if space is None or field.layout is None or field.stored.native:
            continue
        noisy = noise.is_noise(space, rows)
        # An output that passes vouches for the order of inputs on its mesh.
        vouched = field is not fields[-1] and space.mesh is getattr(fields[-1].space, "mesh", None)
        if noisy and not (vouched and noise.is_speckled(space, rows)):
            if len(field.layout.points):
                cause = "the dof order is not that of the coordinates given with them. Check how both were saved"
            else:
                cause = "their dof order is not the mesh's, as with FEniCS. Give the dofs' places with dof_coordinates="
            raise ValueError(
                f"The {field.role} look like noise on this mesh: neighbouring nodes differ "
                f"{noise.roughness(space, rows):.0%} as much as random ones. Most likely {cause}. "
                "If the field really is that rough, pass allow_noise=True."
            )
        if noisy or noise.is_suspect(space, rows):
            field.doubts.append(
                f"The {field.role} jump between most neighbouring nodes. Check their dof order, or refine the mesh."
            )


def warn(fields: Sequence[Field]) -> None:
    for doubt in (doubt for field in fields for doubt in field.doubts):
        warnings.warn(doubt, stacklevel=4)


def _as_in_file(field: Field) -> bool:
    assert field.space and field.layout
    merged = field.space.mesh.vertex_of_source
    return len(field.layout.entries) == len(merged) and np.array_equal(merged[field.layout.sites], field.layout.nodes)


def _choose(readings: Sequence[pairing.Readings], samples_in: str | None) -> list[Field]:
    ways = pairing.consistent(readings)
    if len(ways) > 1 and samples_in is None:  # as many samples as the mesh has cells, say
        ways.sort(key=lambda way: any(f.space and noise.is_noise(f.space, f.rows) for f in way))
    for chosen, each in zip(ways[0], readings, strict=True):
        rivals = [f for f in each if isinstance(f, Field) and f.space and f.transposed != chosen.transposed]
        shape = chosen.stored.values.shape
        # Outside MATLAB, as many samples as components or grid lines is too usual to question.
        square = chosen.layout and len(chosen.rows) in (len(chosen.layout.entries), chosen.layout.entries.size)
        doubtful = samples_in is None and chosen.space and (square or chosen.stored.column_major)
        if doubtful and any(len(rival.rows) == len(chosen.rows) for rival in rivals):
            raise ValueError(
                f"The {chosen.role} have the square shape {shape}, so it is ambiguous whether a sample is a row "
                'or a column (transposed). Pass samples_in="rows" or samples_in="columns".'
            )
    return ways[0]


def read_dofs(given: Any) -> list[tuple[np.ndarray, str]]:
    """Each set of dof coordinates, with its role in messages."""
    return [] if given is None else [_coordinates(each) for each in several(given)]


def _coordinates(given: Any) -> tuple[np.ndarray, str]:
    role = f"dof coordinates in {given}" if is_path(given) else "dof coordinates"
    values = real_array(_named_coordinates(given) if is_path(given) else given, f"The {role}")
    return (values.T if values.ndim == 2 and len(values) <= 3 < values.shape[1] else values), role


def _named_coordinates(spec: Any) -> np.ndarray:
    try:
        return sources.load_array(spec)
    except ValueError as error:
        if "none was named" not in str(error) or "'dof_coordinates'" not in str(error):
            raise
    return sources.load_array(f"{spec}:dof_coordinates")


def dof_sites(dofs: Sequence[tuple[np.ndarray, str]], meshes: Sequence[Mesh]) -> list[list[Sites]]:
    """For each mesh, the sites of those coordinates that lie on it."""
    found: list[list[Sites]] = [[] for _ in meshes]
    for values, role in dofs:
        errors = []
        for mesh, sites in zip(meshes, found, strict=True):
            d = mesh.points.shape[1]
            flat = values.ndim == 1 and not len(values) % d  # as older DOLFIN returns them
            points = coordinates(values.reshape(-1, d) if flat else values, f"The {role}")
            try:
                sites.append(of_dofs(mesh, points))
            except ValueError as error:
                errors.append(error)
        if len(errors) == len(meshes):
            raise ValueError(f"The {role} do not lie on the mesh: {errors[0]}. Give the mesh of the same computation.")
    return found
