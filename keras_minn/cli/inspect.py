"""``keras-minn inspect``: what `train` would understand of a mesh and its snapshots."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fem import FESpace, Mesh
from fem.categories import Category, entries_of, find_categories
from fem.dataset import from_fields
from fem.formats.names import listed
from fem.roster import FailedRun
from fem.shapes import have_same_cells, have_same_groups
from fem.snapshots import failures, noise, own_meshes, pipeline, sources
from fem.snapshots.fields import Field

from .._words import counted
from ..screen.screening import screen
from ..search.neighbours import steps_warning
from ._shared import reading_options, show, warn_of
from .train import check_samples

# No more than these are listed.
_MOST_PARAMETERS = 20
_MOST_LEFT_OUT = 100
_MOST_PAIRS = 5
_MOST_LABELS = 5

_MEASURES = {1: "length", 2: "area", 3: "volume"}
Rows = dict[str, str]  # the lines of a paragraph, by their headings


def execute(args: Namespace) -> None:
    inputs = args.inputs or []
    outputs = args.outputs or []
    if not args.mesh and len(outputs) == 2 and _is_mesh(outputs[1]):  # --outputs took MESH along
        args.mesh = outputs.pop()
    mesh = sources.mesh_of(args.mesh, inputs, outputs, args.input_mesh)
    options = reading_options(args)
    if args.input_mesh:
        options["input_mesh"] = sources.find_mesh(args.input_mesh)
    fields: list[Field] = []
    meshes = None
    try:
        if inputs or outputs:
            fields = pipeline.read_fields(mesh, inputs, *outputs, mesh_from=args.mesh, **options)
        meshes = _varying_meshes(fields[-1] if fields else own_meshes.given_meshes(args.mesh))
    finally:  # the mesh helps to understand an error too
        if meshes is not None:
            show(_shapes(args.mesh or "those of the snapshots", meshes))
        elif mesh:
            show(_mesh("mesh", args.mesh or "that of the snapshots", mesh))
        else:
            show({"mesh": "none"})
        if args.input_mesh:
            print()
            show(_mesh("input mesh", args.input_mesh, options["input_mesh"]))
    for field in fields:
        print()
        show(_field(field))
    if len(fields) > 1:
        print()
        show(_pairs(fields))
    if fields and fields[-1].roster:
        _show_runs("failed runs", fields[-1].roster.failed)
    failures.check(fields, args.skip_failed)
    if not args.allow_noise:
        pipeline.check_noise(fields)
    pipeline.warn(fields)
    if outputs and (inputs or meshes is not None):
        data = from_fields(fields)
        check_samples(data, outputs)
        screened = screen(data, args.keep_all)
        _show_runs("suspect runs", screened.suspects)
        warn_of(screened.notes)
        if meshes is None and (sentence := steps_warning(data)):
            warnings.warn(sentence, stacklevel=1)
        print("\nThese are ready for `keras-minn train`, with the same options.")


def _show_runs(heading: str, runs: Sequence[FailedRun]) -> None:
    if runs:
        print()
        show({heading: str(len(runs))})
    for run in runs:
        show({f"  {run.label}": f"{run.cause}. {run.reason}"})


def _is_mesh(name: str) -> bool:
    with suppress(ValueError, OSError):
        return bool(Mesh.read(name))
    return False


def _varying_meshes(field: Field | None) -> Sequence[Mesh] | None:
    """The meshes of the field's samples, if they differ."""
    if field is None or field.meshes is None or not own_meshes.differ(field.meshes):
        return None
    return field.meshes


def _mesh(role: str, source: str, mesh: Mesh) -> Rows:
    rows = {
        role: source,
        "  size": f"{len(mesh.points)} vertices in {mesh.points.shape[1]}D, {len(mesh.cells)} {mesh.cell_type} cells",
        "  extent": _extent([mesh]),
        f"  {_MEASURES[mesh.dim]}": f"{mesh.measure:.6g}",
        "  cell size": f"{mesh.cell_diameters.min():.3g} to {mesh.h:.3g}; worst aspect ratio {mesh.aspect_ratio:.3g}",
    }
    if changes := _changes(mesh):
        rows["  changes"] = "; ".join(changes)
    if (ids := mesh.source_ids.points) is not None:
        parts = mesh.source_ids.parts
        rows["  node numbers"] = f"counted in each of {listed(parts)}" if parts else f"{ids.min()} to {ids.max()}"
    if mesh.boundaries:
        rows["  boundaries"] = listed(list(mesh.boundaries))
    if mesh.regions:
        rows["  regions"] = listed(list(mesh.regions))
    return rows


def _changes(mesh: Mesh) -> list[str]:
    """How the mesh differs from the file that it was read from."""
    changes = []
    dropped = int((mesh.vertex_of_source < 0).sum())
    if dropped:
        changes.append(f"{dropped} points that are no vertex dropped")
    if merged := mesh.source_size - dropped - len(mesh.points):
        changes.append(f"{merged} copies of points merged")
    kinds = list(dict.fromkeys(kind for kind, _ in mesh.source_blocks))
    if kinds != [mesh.cell_type]:
        changes.append(f"made from {mesh.source_cell_count} cells ({', '.join(kinds)})")
    return changes


def _extent(meshes: Sequence[Mesh]) -> str:
    """The box that holds all of these meshes."""
    lows = np.min([mesh.points.min(axis=0) for mesh in meshes], axis=0)
    highs = np.max([mesh.points.max(axis=0) for mesh in meshes], axis=0)
    spans = zip("xyz", lows, highs, strict=False)
    return ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in spans)


def _shapes(source: str, meshes: Sequence[Mesh]) -> Rows:
    first = meshes[0]
    points = _span([len(mesh.points) for mesh in meshes])
    cells = _span([len(mesh.cells) for mesh in meshes])
    kinds = " or ".join(dict.fromkeys(mesh.cell_type for mesh in meshes))
    rows = {
        "meshes": source,
        "  shapes": f"{len(meshes)}, {_how_they_differ(meshes)}",
        "  size": f"{points} vertices in {first.points.shape[1]}D, {cells} {kinds} cells",
        "  extent": _extent(meshes),
        f"  {_MEASURES[first.dim]}": _span([mesh.measure for mesh in meshes]),
    }
    for groups in ("boundaries", "regions"):
        if counts := Counter(name for mesh in meshes for name in getattr(mesh, groups)):
            names = [name if count == len(meshes) else f"{name} (in {count})" for name, count in counts.items()]
            rows[f"  {groups}"] = listed(names)
    return rows


def _how_they_differ(meshes: Sequence[Mesh]) -> str:
    if not have_same_cells(meshes):
        return "each meshed anew"
    if not have_same_groups(meshes):
        return "the same cells, with boundaries or regions that move"
    return "the same cells, with moved points"


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:.6g}" for end in (min(values), max(values))))


def _field(field: Field) -> Rows:
    role, _, source = field.role.partition(" in ")
    rows = {role: source, "  runs" if field.steps else "  samples": _samples(field)}
    if field.steps:
        rows |= _steps(field.stored.times)
    rows |= _numbers(field) if field.space is None else _values_on_mesh(field, field.space)
    if left_out := field.stored.left_out:
        rows["  left out"] = ", ".join(left_out[:_MOST_LEFT_OUT])
        if len(left_out) > _MOST_LEFT_OUT:
            rows["  left out"] += f", and {len(left_out) - _MOST_LEFT_OUT:,} more"
    if field.notes:
        rows["  read as"] = "; ".join(field.notes)
    return rows


def _samples(field: Field) -> str:
    """How many there are, and where they come from."""
    text = str(len(field.rows))
    labels = list(field.stored.labels)
    if len(labels) > _MOST_LABELS:
        labels = [*labels[:3], "...", labels[-1]]
    if labels:
        text += f": {', '.join(labels)}"
    if field.stored.runs and not field.steps:
        text += f": each step of {len(field.stored.runs)} series; inputs with a row a series make them runs"
    return text


def _numbers(field: Field) -> Rows:
    values = (field.first or field).states
    if field.output:
        noun = "number"
    elif field.steps:
        noun = "load"
    else:
        noun = "parameter"
    entries = _entries(field)
    kind = counted(len(entries), noun)
    if field.steps:
        kind += " a step"
    if field.output:
        kind += f", {field.stored.name!r}"
    rows = {"  kind": kind}
    for j, entry in enumerate(entries[:_MOST_PARAMETERS]):
        if isinstance(entry, Category):
            counts = Counter(entry.decode(values))
            levels = ", ".join(f"{level} ({counts[level]})" for level in entry.levels)
            rows[f"  column {j}"] = f"{entry.name}: a category of {levels}"
        else:
            name = f"{field.stored.columns[entry]}: " if field.stored.columns else ""
            rows[f"  column {j}"] = name + _range(values[:, entry])
    return rows


def _entries(field: Field) -> list[int | Category]:
    """The columns of plain numbers, with those of each category as one."""
    values = (field.first or field).states
    categories = () if field.output or field.steps else find_categories(values, field.stored.columns)
    return entries_of(categories, values.shape[1])


def _values_on_mesh(field: Field, space: FESpace) -> Rows:
    states = (field.first or field).states
    kind = "scalar field" if space.components == 1 else f"field of {space.components} components"
    if field.components:
        kind += f" ({', '.join(field.components)})"
    places = "vertices" if space.degree else "cells"
    if field.first:  # each sample has its own mesh
        count = "the"
        values = np.concatenate([np.ravel(row) for row in field.rows])
    else:
        count = str(space.dim // space.components)
        values = states
    rows = {"  kind": f"{kind} {field.stored.name!r} at {count} {places}", "  values": _range(values)}
    if (roughness := noise.roughness(space, states)) is not None:
        rows["  roughness"] = f"neighbours differ {roughness:.0%} as much as random nodes"
    return rows


def _steps(times: tuple[np.ndarray, ...]) -> Rows:
    start = _span([run[0] for run in times])
    end = _span([run[-1] for run in times])
    apart = _span([gap for run in times for gap in np.diff(run)])
    return {"  steps": _span([len(run) for run in times]), "  times": f"from {start}; until {end}; {apart} apart"}


def _pairs(fields: list[Field]) -> Rows:
    """The first samples' inputs beside their outputs, so that the user can see that they belong together."""
    count = min(len(fields[0].rows), _MOST_PAIRS)
    unit = "run" if any(field.steps for field in fields) else "sample"
    inputs = [field for field in fields if not field.output]
    outputs = [field for field in fields if field.output]
    rows = {"first pairs": f"{count} of {len(fields[0].rows)}"}
    for k in range(count):
        sides = ["  +  ".join(_sample(field, k) for field in side) for side in (inputs, outputs) if side]
        rows[f"  {unit} {k}"] = "  ->  ".join(sides)
    return rows


def _sample(field: Field, k: int) -> str:
    stored = field.stored
    words = list((stored.labels or stored.settings)[k : k + 1])
    if field.space is None and not field.steps:
        names = [f"{name}=" for name in stored.columns] or [""] * field.rows.shape[1]
        settings = []
        for entry in _entries(field)[:_MOST_PARAMETERS]:
            if isinstance(entry, Category):
                settings.append(f"{entry.name}={entry.decode(field.rows)[k]}")
            else:
                settings.append(f"{names[entry]}{field.rows[k, entry]:.6g}")
        words.append(", ".join(settings))
    elif not words and stored.origins and (time := stored.origins[k].time) is not None:
        words.append(f"{stored.origins[k].file.name} at time {time:.6g}")
    return ": ".join(words) or f"{stored.name}[{k}]"


def _range(values: np.ndarray) -> str:
    low = values.min()
    high = values.max()
    return f"always {low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
