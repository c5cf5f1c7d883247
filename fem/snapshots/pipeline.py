"""From the user's files to rows on a mesh. Inputs and outputs go together, since each helps to read the others.

`read_fields` takes these steps:

1. Load: files become plain arrays and tables.
2. Group: the steps of each series become a run, unless each step has inputs of its own.
3. Find the meshes: one for all samples, perhaps a part of the given one, or one for each.
4. Interpret: list every way in which each array can lie on a mesh, and choose the ways that agree with one another.
5. Pair: labelled samples come into one order.
6. Give the runs their times.
7. Leave out the runs that failed, and list them.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fem.formats import by_library
from fem.formats.stored import Stored
from fem.mesh import Mesh, with_all_nodes
from fem.shapes import checked_meshes, have_same_cells
from fem.snapshots import failures, missing, noise, own_meshes, pairing, parts, runs, sites, sources
from fem.snapshots.broken_files import Tolerate
from fem.snapshots.doubts import Code
from fem.snapshots.fields import Field
from fem.snapshots.missing import Missing
from fem.snapshots.pairing import Readings
from fem.snapshots.reader import Reader
from fem.snapshots.roles import Roles
from fem.snapshots.sources import Dofs, Source
from fem.times import checked_times


@dataclass(frozen=True, eq=False)
class _Task:
    """What was loaded, and what the user said of it. Runs have so many `steps`, and steady samples none."""

    inputs: list[Source]
    outputs: list[Source]
    dofs: Dofs
    parameters: bool | None
    samples_in: str | None
    components: str | None
    clock: Field | None  # the times that were given, if each run has its own row of them
    steps: int

    @property
    def sources(self) -> list[Source]:
        return [*self.inputs, *self.outputs]

    def roles(self, meshes: Sequence[Mesh | None], partners: tuple[str, ...] = ()) -> Roles:
        """How arrays are read on the mesh of the outputs, and on that of the inputs if there is a second."""
        known = [mesh for mesh in meshes if mesh]
        dof_sites = iter(sites.dof_sites(self.dofs, known) if known else ())
        readers = [
            Reader(mesh, next(dof_sites), self.samples_in, self.components, partners=partners) if mesh else None
            for mesh in meshes
        ]
        return Roles(readers, self.steps, partners, self.parameters, self.samples_in)

    def output_labels(self) -> tuple[str, ...]:
        for source, _ in self.outputs:
            if isinstance(source, Stored) and source.labels:
                return source.labels
        return ()

    def on_one_mesh(self, remedy: str) -> "_Task":
        """The task without the meshes of single samples. If they do not fit together, the error offers `remedy`."""
        inputs = [own_meshes.on_one_mesh(each, remedy) for each in self.inputs]
        outputs = [own_meshes.on_one_mesh(each, remedy) for each in self.outputs]
        return replace(self, inputs=inputs, outputs=outputs)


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
    all_nodes: bool = False,
    mesh_from: Any = ...,
    skip_failed: bool = False,
) -> list[Field]:
    """Read each input and then each output. The options are those of `Dataset.read`.

    `mesh_from` is what the user gave for the `mesh`. If that was None, or several files, the shapes may vary; each
    field then has the samples' `meshes`.

    A field's `stored.origins` give the file, the time and the points of each of its samples. Runs that failed
    are left out, and listed in each field's `roster`: `failures.check` refuses them, unless they are to be skipped.
    """
    _check_option("samples_in", samples_in, "rows", "columns")
    _check_option("components", components, "interleaved", "blocked")
    specs = [*inputs, *outputs]
    meshes = [mesh] if input_mesh is None else [mesh, sources.find_mesh(input_mesh)]
    with by_library.session():
        asks_for_own = own_meshes.is_among(mesh_from, specs)
        from_files = asks_for_own or mesh_from is None
        listed = None if from_files else _differing_meshes(mesh_from)
        tolerate = Tolerate.SHORT_TOO if listed is None else Tolerate.UNREADABLE
        given = [sources.load(each, "inputs", meshes[-1], pieces=True, tolerate=tolerate) for each in inputs]
        wanted = [sources.load(each, "outputs", mesh, pieces=True, tolerate=tolerate) for each in outputs]
    sources.leave_out_shared(given, wanted)
    given = list(map(parts.trimmed, given))
    wanted = list(map(parts.trimmed, wanted))
    if not listed:
        meshes = parts.meshes_of(meshes, given, wanted)
    dofs = sources.load_dofs(dof_coordinates)
    clock = None if times is None else runs.load_times(times)
    steps = 0 if clock is None else _steps_of(clock.values)
    task = _Task(given, wanted, dofs, parameters, samples_in, components, _clock_of_runs(clock, times), steps)

    if not from_files and not listed:
        task = task.on_one_mesh(" Or give no mesh, to learn from each file's own." if input_mesh is None else "")
    if steps or _are_runs(task, meshes, has_meshes=listed is not None):
        task = _grouped(task)

    lead = None
    if from_files:
        lead = own_meshes.varying(task.inputs, task.outputs, names=asks_for_own or not inputs)
        if input_mesh is not None and lead is not None and lead < len(inputs):
            lead = None
    if lead is not None:
        own = own_meshes.of_files(task.sources[lead], specs[lead], _names(task.inputs), _names(task.outputs))
        meshes[0] = own[0]
        if len(own) > 1:
            listed = own_meshes.with_meshes(task.sources[lead], own)

    if all_nodes:
        meshes[0] = _split(meshes[0], listed)

    if listed is None:
        fields, lacking = _on_one_mesh(task.on_one_mesh(""), meshes)
        if from_files:
            own_meshes.note_names(fields, task.sources)
    elif input_mesh is None:
        fields, lacking = _on_own_meshes(task, listed, lead)
    else:
        raise ValueError("Where shapes vary, input fields lie on each sample's own mesh. Give no input mesh.")
    if lead is not None and not task.steps:
        for field in fields:
            field.settle(Code.POINTS_MOVED)  # they were moved back, which has been warned of

    if task.clock is not None:
        time_faults = runs.set_times(fields, task.clock.rows)
    else:
        time_faults = runs.set_times(fields, None if clock is None else clock.values)
    roster = failures.roster_of(fields if listed is None else [*fields, listed], lacking)
    failures.leave_out(fields, roster, time_faults, skip_failed)
    return fields


def check_noise(fields: Sequence[Field]) -> None:
    """Refuse a field whose values seem to lie on the wrong nodes, and note a doubt where that is less sure."""
    # An output that passes vouches for the order of inputs on its mesh.
    vouchers = [field for field in fields if field.output and field.space] or fields[-1:]
    for whole in fields:
        field = whole.first or whole
        space = field.space
        if space is None or field.layout is None or field.stored.from_dataset:
            continue
        if field.stored.cells is not None:  # the file itself says where each value lies
            continue
        rows = field.states
        noisy = noise.is_noise(space, rows)
        vouched = whole not in vouchers and space.mesh is getattr(vouchers[-1].space, "mesh", None)
        if noisy and not (vouched and noise.is_speckled(space, rows)):
            raise ValueError(
                f"The {field.role} look like noise on this mesh: neighbouring nodes differ "
                f"{noise.roughness(space, rows):.0%} as much as random ones. Most likely {_cause_of_noise(field)}. "
                "If the field really is that rough, pass allow_noise=True."
            )
        if noisy or noise.is_suspect(space, rows):
            whole.doubt(
                f"The {field.role} jump between most neighbouring nodes. Check their dof order, or refine the mesh."
            )


def warn(fields: Sequence[Field]) -> None:
    """Give a warning for each doubt of these fields."""
    for field in fields:
        for doubt in field.doubts:
            warnings.warn(doubt.text, stacklevel=4)


def _cause_of_noise(field: Field) -> str:
    assert field.layout is not None
    if len(field.layout.ids) and field.stored.points is None:
        return "their numbers are those of another mesh. Give the mesh that they were computed on"
    if len(field.layout.points):
        return "the dof order is not that of the coordinates given with them. Check how both were saved"
    return "their dof order is not the mesh's, as with FEniCS. Give the dofs' places with dof_coordinates="


def _split(mesh: Mesh | None, shapes: Field | None) -> Mesh:
    """The one mesh of all samples, with all its nodes as vertices."""
    if mesh is None or shapes is not None:
        raise ValueError("Cells are split at their nodes only on one mesh for all samples. Leave out all_nodes=True.")
    return with_all_nodes(mesh)


def _check_option(name: str, value: str | None, first: str, second: str) -> None:
    if value not in (None, first, second):
        raise ValueError(f"`{name}` must be {first!r} or {second!r}; received {value!r}.")


def _steps_of(times: np.ndarray) -> int:
    """A row for each run is checked once the runs that failed are left out."""
    return times.shape[-1] if times.ndim == 2 else len(checked_times(times))


def _names(loaded: Sequence[Source]) -> list[str]:
    return [source.name for source, _ in loaded]


def _differing_meshes(spec: Any) -> Field | None:
    """The meshes of a folder or a pattern, unless they are all the same."""
    listed = own_meshes.given_meshes(spec)
    return listed if listed and own_meshes.differ(listed.meshes) else None


def _clock_of_runs(clock: Stored | None, given: Any) -> Field | None:
    """The times as a field, if they have a row for each run. They are then paired as any other array is."""
    if clock is None or clock.values.ndim == 1:
        return None
    role = f"times in {given}" if sources.is_path(given) else "times"
    return Field(clock.values, None, None, clock, role)


def _are_runs(task: _Task, meshes: Sequence[Mesh | None], has_meshes: bool) -> bool:
    """Whether the outputs are series, and some input is not given for each of their steps."""
    series = next((each for each, _ in task.outputs if isinstance(each, Stored) and runs.are_series(each)), None)
    if series is None:
        return False
    if not task.inputs:  # the shape is the only input, and it holds for a whole run
        return has_meshes or bool(series.pieces)
    roles = task.roles(meshes)
    for source in task.inputs:
        counts = _sample_counts(source, roles, alone=len(task.inputs) == 1)
        if len(series.values) not in counts or counts[0] == len(series.runs):
            return True
    return False


def _sample_counts(source: Source, roles: Roles, alone: bool) -> list[int]:
    """The number of samples in each reading of an input."""
    stored, role = source
    if isinstance(stored, Stored) and stored.pieces:
        return [len(stored.pieces)]
    return [len(way.rows) for way in roles.of_input(stored, role, alone) if isinstance(way, Field)]


def _grouped(task: _Task) -> _Task:
    """The task with runs in place of series. All runs are padded to one number of steps."""
    steps = task.steps or max(count for source, _ in task.outputs for _, count in getattr(source, "runs", ()))

    def as_runs(source: Source) -> Source:
        stored, role = source
        return (runs.of_series(stored, steps), role) if isinstance(stored, Stored) and stored.runs else source

    return replace(task, inputs=list(map(as_runs, task.inputs)), outputs=list(map(as_runs, task.outputs)), steps=steps)


def _on_one_mesh(task: _Task, meshes: Sequence[Mesh | None]) -> tuple[list[Field], Missing | None]:
    """The paired fields, where all samples lie on the same `meshes`; and the runs that have no results."""
    fields, lacking = _choose(task, meshes)
    if wrongly_merged := _meshes_merged_across_jumps(fields):
        meshes = [mesh.unmerged() if mesh and mesh in wrongly_merged else mesh for mesh in meshes]
        fields, lacking = _choose(task, meshes)
        fields[-1].doubt("The values jump between copies of a point, so the mesh's pieces are kept apart.")
    _check_dofs_used(fields, task.dofs)
    # The last leads, and the names of an output field's files say the most.
    ranked = sorted(fields, key=lambda field: (field.output, field.output and field.space is not None))
    _pair(task, ranked, lacking)
    return fields, lacking


def _choose(task: _Task, meshes: Sequence[Mesh | None]) -> tuple[list[Field], Missing | None]:
    roles = task.roles(meshes, task.output_labels())
    readings = [roles.of_input(*each, alone=len(task.inputs) == 1) for each in task.inputs]
    readings += [roles.of_output(*each, alone=len(task.outputs) == 1) for each in task.outputs]
    lacking = _without_missing(task, readings)
    fields = pairing.choose(readings, task.samples_in)
    _mark(fields, task)
    return fields, lacking


def _without_missing(task: _Task, readings: Sequence[Readings], shapes: Sequence[Field] = ()) -> Missing | None:
    """If the arrays differ in their numbers of samples, take out the runs that have no results."""
    if pairing.agree([*readings, *([each] for each in shapes)]):
        return None
    count = len(task.inputs)
    return missing.take_out(readings[:count], readings[count:], shapes)


def _on_own_meshes(task: _Task, shapes: Field, lead: int | None) -> tuple[list[Field], Missing | None]:
    """The paired fields, where each sample lies on its mesh among `shapes`.

    `lead` is the number of the source whose files brought those meshes, if any did. Fields are paired first, by
    stand-ins, since only then is it known which mesh a file belongs to.
    """
    first_mesh = shapes.meshes[0]
    roles = task.roles([first_mesh], shapes.stored.labels if lead is None else task.output_labels())
    readings: list[Readings] = []
    for k, (stored, role) in enumerate(task.sources):
        if k == lead:
            readings.append([shapes])
        elif isinstance(stored, Stored) and own_meshes.has_pieces(stored):
            readings.append([own_meshes.unread(stored, role, first_mesh)])
        else:
            readings.append(_readings(task, k, own_meshes.on_one_mesh((stored, role)), roles))
    lacking = _without_missing(task, readings, [shapes])
    fields = pairing.choose([*readings, [shapes]], task.samples_in)[:-1]
    _mark(fields, task)
    _pair(task, [*(field for field in fields if field is not shapes), shapes], lacking)

    meshes = shapes.meshes
    samples = _read_stand_ins(task, fields, meshes)
    if wrongly_merged := _meshes_merged_across_jumps([each for own in samples.values() for each in own]):
        meshes = checked_meshes([mesh.unmerged() if mesh in wrongly_merged else mesh for mesh in meshes])
        samples = _read_stand_ins(task, fields, meshes)
    for field in fields:
        if field in samples:
            own_meshes.joined(field, samples[field])
        elif field.space and not have_same_cells(meshes):
            raise ValueError(
                f"The {field.role} are fields on one mesh, but the {shapes.role} are each meshed anew. Give a file "
                "for each sample, with the values on its own mesh."
            )
        field.meshes = meshes
    if lead is None:
        fields[-1].doubts += shapes.doubts
    return fields, lacking


def _readings(task: _Task, k: int, source: Source, roles: Roles) -> Readings:
    """The readings of the `k`-th source, or of one of its samples, where shapes vary."""
    if k < len(task.inputs):
        return roles.of_input(*source, alone=len(task.inputs) == 1)
    return roles.of_output(*source, alone=False)


def _read_stand_ins(task: _Task, fields: Sequence[Field], meshes: np.ndarray) -> dict[Field, list[Field]]:
    """For each stand-in among the fields, its samples on their meshes."""

    def read(k: int, piece: Stored, role: str, mesh: Mesh) -> Field:
        roles = replace(task.roles([mesh]), parameters=False)
        return pairing.consistent([_readings(task, k, (piece, role), roles)])[0][0]

    return {
        field: own_meshes.read_each(field, meshes, partial(read, k))
        for k, field in enumerate(fields)
        if field.stored.pieces
    }


def _mark(fields: Sequence[Field], task: _Task) -> None:
    """Note which fields are outputs, and which are columns of one table."""
    for k, (field, (source, _)) in enumerate(zip(fields, task.sources, strict=True)):
        field.output = k >= len(task.inputs)
        field.table = None if field.space or field.transposed else sources.table_of(source)


def _pair(task: _Task, fields: list[Field], lacking: Missing | None) -> None:
    """Bring the samples of the fields, and the times of each run, into the order of the last field."""
    clock = task.clock
    last = fields[-1]
    if clock is not None and lacking is not None:
        lacking.take_out_of(clock)
    if clock is not None and len(clock.rows) != len(last.rows):
        raise ValueError(
            f"The {clock.role} have shape {clock.rows.shape}, but the {last.role} hold {len(last.rows)} runs. "
            "Give one row of times, or a row for each run."
        )
    pairing.pair_up(fields if clock is None else [clock, *fields])


def _meshes_merged_across_jumps(fields: Sequence[Field]) -> list[Mesh]:
    """The meshes on which a field, given at the points of the mesh's file, differs between points that were merged."""
    return [field.space.mesh for field in fields if field.space and field.jumps and field.is_at_file_points()]


def _check_dofs_used(fields: Sequence[Field], dofs: Dofs) -> None:
    if dofs and not any(field.is_at_given_dofs() for field in fields):
        points, role = dofs[0]
        raise ValueError(
            f"The {role} list {len(points):,} dofs, but no array has a value for each. "
            "Give the coordinates of the space that the snapshots are in, or leave them out."
        )
