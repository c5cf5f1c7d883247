"""From the user's files to rows on a mesh. Inputs and outputs go together, since each helps to read the others."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fem.formats import by_library
from fem.formats.stored import Stored
from fem.mesh import Mesh
from fem.shapes import checked_meshes, have_same_cells
from fem.snapshots import noise, own_meshes, pairing, runs, sites, sources
from fem.snapshots.doubts import Code
from fem.snapshots.fields import Field, Reader
from fem.snapshots.roles import Roles
from fem.snapshots.sources import Dofs, Source
from fem.times import checked_times


def read_fields(
    mesh: Mesh | None,
    inputs: Sequence[Any],
    *outputs: Any,
    times: Any = None,
    parameters: bool | None = None,
    input_mesh: Any = None,
    dof_coordinates: Any = None,
    samples_in: str | None = None,
    components: str | None = None,
    mesh_from: Any = ...,
) -> list[Field]:
    """Each input and then each output. The options are those of `Dataset.read`.

    `mesh_from` is what the user gave for the `mesh`. If that was None, or several files, the shapes may vary; each
    field then has the samples' `meshes`.

    A field's `stored.origins` give the file, the time and the points of each of its samples.
    """
    _check_option("samples_in", samples_in, "rows", "columns")
    _check_option("components", components, "interleaved", "blocked")

    # Load: files become plain arrays and tables.
    meshes = [mesh] if input_mesh is None else [mesh, sources.find_mesh(input_mesh)]
    with by_library.session():
        asked = own_meshes.is_among(mesh_from, [*inputs, *outputs])
        mesh_from = None if asked else mesh_from
        listed = own_meshes.given_meshes(mesh_from)
        listed = listed if listed and own_meshes.differ(listed.meshes) else None
        given = [sources.load(each, "inputs", meshes[-1], True) for each in inputs]
        wanted = [sources.load(each, "outputs", mesh, True) for each in outputs]
    sources.leave_out_shared(given, wanted)
    dofs = sources.load_dofs(dof_coordinates)
    clock = None if times is None else runs.load_times(times)
    steps = 0 if clock is None else checked_times(clock.values).shape[-1]

    # Shapes: if the meshes differ, each sample is read on its own.
    roles = partial(_roles, dofs, parameters, samples_in, components)
    lead, loaded = (
        own_meshes.varying(given, wanted, asked or not given) if mesh_from is None else None,
        [*given, *wanted],
    )
    if input_mesh is not None and lead is not None and lead < len(given):
        lead = None
    series = [each for each, _ in loaded if isinstance(each, Stored) and runs.are_series(each)]
    if (listed and (steps or series)) or (lead is not None and (steps or any(s.misfit or s.recut for s in series))):
        raise ValueError(
            f"The meshes of the {listed.role if listed else loaded[lead or 0][1]} differ. {own_meshes.IN_TIME}"
        )
    if lead is not None and not series:
        names = ([source.name for source, _ in side] for side in (given, wanted))
        own = own_meshes.of_files(loaded[lead], [*inputs, *outputs][lead], *names)
        if len(own) > 1:
            return _on_own_points(_on_shapes(given, wanted, (lead, own), roles, meshes[1:]))
        meshes[0] = own[0]
    elif listed:
        return _on_shapes(given, wanted, listed, roles, meshes[1:])
    remedy = " Or give no mesh, to learn from each file's own." * (mesh_from is not None and input_mesh is None)
    given, wanted = ([own_meshes.on_one_mesh(each, remedy) for each in side] for side in (given, wanted))

    # Group: the steps of each series become a run, unless each has inputs of its own.
    if steps or _are_runs(given, wanted, roles(meshes, 0, [])):
        steps = _group(given, wanted, steps)

    # Interpret: every way in which each array can lie on a mesh. Choose: the ways that agree with one another.
    fields = _choose(given, wanted, roles(meshes, steps, wanted))
    if wrongly_merged := _meshes_merged_across_jumps(fields):
        meshes = [each.unmerged() if each and each in wrongly_merged else each for each in meshes]
        fields = _choose(given, wanted, roles(meshes, steps, wanted))
        fields[-1].doubt("The values jump between copies of a point, so the mesh's pieces are kept apart.")

    # Check: the values are finite, and the given coordinates were of use.
    for field in fields:
        field.check_finite()
    _check_dofs_used(fields, dofs)
    if mesh_from is None:
        own_meshes.check_runs(fields)
        own_meshes.note_names(fields, loaded)
    if lead is not None and not series:
        _on_own_points(fields)

    # Pair: labelled samples come into one order.
    own_times = [] if clock is None or clock.values.ndim == 1 else [_own_times(clock, times, fields[-1])]
    # The last leads, and the names of a field's files say the most.
    pairing.pair_up(own_times + sorted(fields, key=lambda field: (field.output, field.output and bool(field.space))))
    runs.set_times(fields, own_times[0].rows if own_times else clock.values if clock else None)
    return fields


def _on_own_points(fields: list[Field]) -> list[Field]:
    """Without doubts about points that were moved back, which has been warned of."""
    for field in fields:
        field.settle(Code.POINTS_MOVED)
    return fields


def _on_shapes(
    inputs: Sequence[Source],
    outputs: Sequence[Source],
    shaped: Field | tuple[int, list[Mesh]],
    roles: Callable[..., Roles],
    input_mesh: Sequence[Mesh | None],
) -> list[Field]:
    """The meshes are those of `shaped`: samples of their own, or the number of the source that brought them."""
    if input_mesh:
        raise ValueError("Where shapes vary, input fields lie on each sample's own mesh. Give no input mesh.")
    loaded = [*inputs, *outputs]
    mesh = shaped.meshes[0] if isinstance(shaped, Field) else shaped[1][0]
    on_first = roles([mesh], 0, outputs)
    if isinstance(shaped, Field):
        on_first = replace(on_first, partners=shaped.stored.labels)

    def readings(k: int, source: Any, role: str, on: Roles) -> pairing.Readings:
        return on.of_input(source, role, len(inputs) == 1) if k < len(inputs) else on.of_output(source, role, False)

    ways: list[pairing.Readings] = []
    for k, source in enumerate(loaded):
        stored: Any = source[0]
        if isinstance(shaped, tuple) and k == shaped[0]:
            shaped = own_meshes.with_meshes(stored, source[1], shaped[1])
            ways.append([shaped])
        elif own_meshes.has_pieces(source):
            ways.append([own_meshes.unread(stored, source[1], mesh)])
        else:
            ways.append(readings(k, *own_meshes.on_one_mesh(source), on_first))
    assert isinstance(shaped, Field)
    fields = pairing.choose([*ways, [shaped]], on_first.samples_in)[:-1]
    _mark(fields, inputs, outputs)
    for field in fields:
        field.check_finite()
    pairing.pair_up([*(field for field in fields if field is not shaped), shaped])
    meshes, stand_ins = shaped.meshes, {k: field for k, field in enumerate(fields) if field.stored.pieces}

    def read(k: int, piece: Stored, role: str, own: Mesh) -> Field:
        ways = readings(k, piece, role, replace(roles([own], 0, []), parameters=False))
        return pairing.consistent([ways])[0][0]

    samples = {k: own_meshes.read_each(field, meshes, partial(read, k)) for k, field in stand_ins.items()}
    if wrongly_merged := _meshes_merged_across_jumps([each for own in samples.values() for each in own]):
        meshes = checked_meshes([each.unmerged() if each in wrongly_merged else each for each in meshes])
        samples = {k: own_meshes.read_each(field, meshes, partial(read, k)) for k, field in stand_ins.items()}
    for k, field in enumerate(fields):
        if k in samples:
            own_meshes.joined(field, samples[k])
        elif field.space and not have_same_cells(meshes):
            raise ValueError(
                f"The {field.role} are fields on one mesh, but the {shaped.role} are each meshed anew. Give a file "
                "for each sample, with the values on its own mesh."
            )
        field.meshes = meshes
    if shaped not in fields:
        fields[-1].doubts += shaped.doubts
    return fields


def check_noise(fields: Sequence[Field]) -> None:
    """Refuse a field whose values seem to lie on the wrong nodes, and note a doubt where that is less sure."""
    for whole in fields:
        field = whole.first or whole
        space, rows = field.space, field.states
        if space is None or field.layout is None or field.stored.from_dataset:
            continue
        if field.stored.cells is not None:  # the file itself says where each value lies
            continue
        noisy = noise.is_noise(space, rows)
        # An output that passes vouches for the order of inputs on its mesh.
        vouchers = [other for other in fields if other.output and other.space] or fields[-1:]
        vouched = whole not in vouchers and space.mesh is getattr(vouchers[-1].space, "mesh", None)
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
            whole.doubt(
                f"The {field.role} jump between most neighbouring nodes. Check their dof order, or refine the mesh."
            )


def warn(fields: Sequence[Field]) -> None:
    for doubt in (doubt for field in fields for doubt in field.doubts):
        warnings.warn(doubt.text, stacklevel=4)


def _check_option(name: str, value: str | None, first: str, second: str) -> None:
    if value not in (None, first, second):
        raise ValueError(f"`{name}` must be {first!r} or {second!r}; received {value!r}.")


def _roles(
    dofs: Dofs,
    parameters: bool | None,
    samples_in: str | None,
    components: str | None,
    meshes: Sequence[Mesh | None],
    steps: int,
    outputs: Sequence[Source],
) -> Roles:
    known = [mesh for mesh in meshes if mesh]
    found = iter(sites.dof_sites(dofs, known) if known else ())
    partners = next(filter(None, (getattr(source, "labels", ()) for source, _ in outputs)), ())
    readers = [
        Reader(mesh, next(found), samples_in, components, partners=partners) if mesh else None for mesh in meshes
    ]
    return Roles(readers, steps, partners, parameters, samples_in)


def _are_runs(inputs: Sequence[Source], outputs: Sequence[Source], roles: Roles) -> bool:
    """Whether the outputs are series, and some input is not given for each of their steps."""
    series = next((source for source, _ in outputs if isinstance(source, Stored) and runs.are_series(source)), None)
    if series is None:
        return False
    for each in inputs:
        counts = [len(way.rows) for way in roles.of_input(*each, len(inputs) == 1) if isinstance(way, Field)]
        if len(series.values) not in counts or counts[0] == len(series.runs):
            return True
    return False


def _group(inputs: list[Source], outputs: list[Source], steps: int) -> int:
    """Replace series by runs, and return the number of steps that all runs are padded to."""
    steps = steps or max(count for source, _ in outputs for _, count in getattr(source, "runs", ()))
    for side in (inputs, outputs):
        for i, (source, role) in enumerate(side):
            if isinstance(source, Stored) and source.runs:
                side[i] = runs.of_series(source, steps), role
    return steps


def _choose(inputs: Sequence[Source], outputs: Sequence[Source], roles: Roles) -> list[Field]:
    readings = [roles.of_input(*each, len(inputs) == 1) for each in inputs]
    readings += [roles.of_output(*each, len(outputs) == 1) for each in outputs]
    fields = pairing.choose(readings, roles.samples_in)
    _mark(fields, inputs, outputs)
    return fields


def _mark(fields: Sequence[Field], inputs: Sequence[Source], outputs: Sequence[Source]) -> None:
    for i, (field, (source, _)) in enumerate(zip(fields, [*inputs, *outputs], strict=True)):
        field.output = i >= len(inputs)
        field.table = None if field.space or field.transposed else sources.table_of(source)


def _own_times(clock: Stored, given: Any, last: Field) -> Field:
    """A row of times for each run, which is paired as any other array is."""
    field = Field(clock.values, None, None, clock, f"times in {given}" if sources.is_path(given) else "times")
    if len(field.rows) != len(last.rows):
        raise ValueError(
            f"The {field.role} have shape {field.rows.shape}, but the {last.role} hold {len(last.rows)} runs. "
            "Give one row of times, or a row for each run."
        )
    return field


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
