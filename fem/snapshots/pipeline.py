"""From the user's files to rows on a mesh. Inputs and outputs go together, since each helps to read the others."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fem.formats import by_library
from fem.mesh import Mesh
from fem.snapshots import noise, pairing, sites, sources
from fem.snapshots.fields import Field, Reader
from fem.snapshots.sources import Dofs, Source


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
    """Each input and then the output, if there is one. The options are those of `Dataset.read`.

    A field's `stored.origins` give the file, the time and the points of each of its samples.
    """
    _check_option("samples_in", samples_in, "rows", "columns")
    _check_option("components", components, "interleaved", "blocked")

    # Load: files become plain arrays and tables.
    meshes = [mesh] if input_mesh is None else [mesh, sources.find_mesh(input_mesh, None)]
    with by_library.session():
        loaded_inputs = [sources.load(each, "inputs", meshes[-1]) for each in inputs]
        loaded_output = None if outputs is None else sources.load(outputs, "outputs", mesh)
    dofs = sources.load_dofs(dof_coordinates)

    # Interpret: every way in which each array can lie on a mesh. Choose: the ways that agree with one another.
    interpret = partial(_interpret, loaded_inputs, loaded_output, dofs, parameters, samples_in, components)
    fields = pairing.choose(interpret(meshes), samples_in)
    if wrongly_merged := _meshes_merged_across_jumps(fields):
        meshes = [each.unmerged() if each in wrongly_merged else each for each in meshes]
        fields = pairing.choose(interpret(meshes), samples_in)
        fields[-1].doubts.append("The values jump between copies of a point, so the mesh's pieces are kept apart.")

    # Check: the values are finite, and the given coordinates were of use.
    for field in fields:
        field.check_finite()
    _check_dofs_used(fields, dofs)

    # Pair: labelled samples come into one order.
    pairing.pair_up(fields)
    return fields


def check_noise(fields: Sequence[Field]) -> None:
    """Refuse a field whose values seem to lie on the wrong nodes, and note a doubt where that is less sure."""
    for field in fields:
        space, rows = field.space, field.rows
        if space is None or field.layout is None or field.stored.from_dataset:
            continue
        if field.stored.cells is not None:  # the file itself says where each value lies
            continue
        noisy = noise.is_noise(space, rows)
        # An output that passes vouches for the order of inputs on its mesh.
        vouched = field is not fields[-1] and space.mesh is getattr(fields[-1].space, "mesh", None)
        if noisy and not (vouched and noise.is_speckled(space, rows)):
            if len(field.layout.ids) and field.stored.points is None:
                cause = "their numbers are those of another mesh. Give the mesh that they were computed on"
            elif len(field.layout.points):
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


def _check_option(name: str, value: str | None, first: str, second: str) -> None:
    if value not in (None, first, second):
        raise ValueError(f"`{name}` must be {first!r} or {second!r}; received {value!r}.")


def _interpret(
    inputs: Sequence[Source],
    output: Source | None,
    dofs: Dofs,
    parameters: bool | None,
    samples_in: str | None,
    components: str | None,
    meshes: Sequence[Mesh],
) -> list[pairing.Readings]:
    """The readings of each array. The output lies on the first mesh, and a lone input on the last."""
    found = sites.dof_sites(dofs, meshes)
    partners = getattr(output[0], "labels", ()) if output else ()
    readers = [
        Reader(mesh, at, samples_in, components, partners=partners) for mesh, at in zip(meshes, found, strict=True)
    ]

    def among_several(source: Source) -> pairing.Readings:
        """Such an input may lie on either mesh, and `parameters` is for what lies on none."""
        ways = [way for reader in readers[::-1] for way in reader.readings(*source, parameters and None)]
        ways.sort(key=lambda way: len(readers) > 1 and not getattr(way, "space", None))
        return ways + (readers[0].readings(*source, True) if parameters else [])

    readings = [among_several(each) if len(inputs) > 1 else readers[-1].readings(*each, parameters) for each in inputs]
    return readings if output is None else [*readings, readers[0].readings(*output, False)]


def _meshes_merged_across_jumps(fields: Sequence[Field]) -> list[Mesh]:
    """Those on which a field, given at the points of the mesh's file, differs between points that were merged."""
    meshes = []
    for field in fields:
        if field.space and (layout := field.layout) and field.jumps:
            vertex = field.space.mesh.vertex_of_source
            in_order = len(layout.entries) == len(vertex) and np.array_equal(vertex[layout.sites], layout.nodes)
            if in_order or (len(layout.ids) and field.stored.points is None and field.space.degree):
                meshes.append(field.space.mesh)
    return meshes


def _check_dofs_used(fields: Sequence[Field], dofs: Dofs) -> None:
    if dofs and not any(
        f.layout and len(f.layout.points) and f.stored.points is None and not len(f.layout.ids) for f in fields
    ):
        raise ValueError(
            f"The {dofs[0][1]} list {len(dofs[0][0]):,} dofs, but no array has a value for each. "
            "Give the coordinates of the space that the snapshots are in, or leave them out."
        )
