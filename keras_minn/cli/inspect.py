"""``keras-minn inspect``: what `train` would understand of a mesh and its snapshots."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fem import Mesh
from fem.dataset import from_fields
from fem.formats.names import listed
from fem.shapes import have_same_cells, have_same_groups
from fem.snapshots import noise, own_meshes, pipeline, sources
from fem.snapshots.fields import Field

from ..surrogate.neighbours import steps_warning
from ._shared import reading_options, show
from .train import check_samples

_MOST_PARAMETERS, _MOST_LEFT_OUT, _MOST_PAIRS = 20, 100, 5  # that are listed


def execute(args: Namespace) -> None:
    inputs, outputs = args.inputs or [], args.outputs or []
    if not args.mesh and len(outputs) == 2 and _is_mesh(outputs[1]):  # --outputs took MESH along
        args.mesh = outputs.pop()
    mesh = sources.mesh_of(args.mesh, inputs, outputs, args.input_mesh)
    options, fields = reading_options(args), []
    if args.input_mesh:
        options["input_mesh"] = sources.find_mesh(args.input_mesh)
    try:
        if inputs or outputs:
            fields = pipeline.read_fields(mesh, inputs, *outputs, mesh_from=args.mesh, **options)
    finally:  # the mesh helps to understand an error too
        listed_meshes = fields[-1] if fields else None if inputs or outputs else own_meshes.given_meshes(args.mesh)
        meshes = listed_meshes.meshes if listed_meshes else None
        meshes = meshes if meshes is not None and own_meshes.differ(meshes) else None
        if meshes is not None:
            show(_shapes(args.mesh or "those of the snapshots", meshes))
        else:
            show(_mesh("mesh", args.mesh or "that of the snapshots", mesh) if mesh else {"mesh": "none"})
        if args.input_mesh:
            print()
            show(_mesh("input mesh", args.input_mesh, options["input_mesh"]))
    for field in fields:
        print()
        show(_field(field))
    if len(fields) > 1:
        print()
        show(_pairs(fields))
    if not args.allow_noise:
        pipeline.check_noise(fields)
    pipeline.warn(fields)
    if outputs and (inputs or meshes is not None):
        data = from_fields(fields)
        check_samples(data, outputs)
        if meshes is None and (sentence := steps_warning(data)):
            warnings.warn(sentence, stacklevel=1)
        print("\nThese are ready for `keras-minn train`, with the same options.")


def _is_mesh(name: str) -> bool:
    with suppress(ValueError, OSError):
        return bool(Mesh.read(name))
    return False


def _mesh(role: str, source: str, mesh: Mesh) -> dict[str, str]:
    spans = zip("xyz", mesh.points.min(axis=0), mesh.points.max(axis=0), strict=False)
    rows = {
        role: source,
        "  size": f"{len(mesh.points)} vertices in {mesh.points.shape[1]}D, {len(mesh.cells)} {mesh.cell_type} cells",
        "  extent": ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in spans),
        f"  {('length', 'area', 'volume')[mesh.dim - 1]}": f"{mesh.measure:.6g}",
        "  cell size": f"{mesh.cell_diameters.min():.3g} to {mesh.h:.3g}; worst aspect ratio {mesh.aspect_ratio:.3g}",
    }
    dropped, kinds = int((mesh.vertex_of_source < 0).sum()), dict.fromkeys(kind for kind, _ in mesh.source_blocks)
    changes = [f"{dropped} points that are no vertex dropped"] * bool(dropped)
    if merged := mesh.source_size - dropped - len(mesh.points):
        changes.append(f"{merged} copies of points merged")
    if list(kinds) != [mesh.cell_type]:
        changes.append(f"made from {mesh.source_cell_count} cells ({', '.join(kinds)})")
    if changes:
        rows["  changes"] = "; ".join(changes)
    if (ids := mesh.source_ids.points) is not None:
        parts = mesh.source_ids.parts
        rows["  node numbers"] = f"counted in each of {listed(parts)}" if parts else f"{ids.min()} to {ids.max()}"
    if mesh.boundaries:
        rows["  boundaries"] = listed(list(mesh.boundaries))
    if mesh.regions:
        rows["  regions"] = listed(list(mesh.regions))
    return rows


def _shapes(source: str, meshes: Sequence[Mesh]) -> dict[str, str]:
    first, same = meshes[0], have_same_cells(meshes)
    kind = "the same cells, with moved points" if same else "each meshed anew"
    kind = "the same cells, with boundaries or regions that move" if same and not have_same_groups(meshes) else kind
    points, cells = (_span([len(getattr(mesh, name)) for mesh in meshes]) for name in ("points", "cells"))
    kinds = " or ".join(dict.fromkeys(mesh.cell_type for mesh in meshes))
    low, high = np.min([m.points.min(axis=0) for m in meshes], 0), np.max([m.points.max(axis=0) for m in meshes], 0)
    rows = {
        "meshes": source,
        "  shapes": f"{len(meshes)}, {kind}",
        "  size": f"{points} vertices in {first.points.shape[1]}D, {cells} {kinds} cells",
        "  extent": ", ".join(f"{axis} from {a:.6g} to {b:.6g}" for axis, a, b in zip("xyz", low, high, strict=False)),
        f"  {('length', 'area', 'volume')[first.dim - 1]}": _span([mesh.measure for mesh in meshes]),
    }
    for groups in ("boundaries", "regions"):
        if counts := Counter(name for mesh in meshes for name in getattr(mesh, groups)):
            rows[f"  {groups}"] = listed([name + f" (in {n})" * (n < len(meshes)) for name, n in counts.items()])
    return rows


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:.6g}" for end in (min(values), max(values))))


def _field(field: Field) -> dict[str, str]:
    role, _, source = field.role.partition(" in ")
    values, labels, space = (field.first or field).states, field.stored.labels, field.space
    rows = {role: source, (unit := "  runs" if field.steps else "  samples"): f"{len(field.rows)}"}
    if labels:
        rows[unit] += f": {', '.join(labels if len(labels) < 6 else [*labels[:3], '...', labels[-1]])}"
    if field.steps:
        rows |= _steps(field.stored.times)
    elif field.stored.runs:
        rows[unit] += f": each step of {len(field.stored.runs)} series; inputs with a row a series make them runs"
    if space is None:
        kind = "number" if field.output else "load" if field.steps else "parameter"
        rows["  kind"] = f"{values.shape[1]} {kind}{'s' * (values.shape[1] > 1)}{' a step' * bool(field.steps)}"
        rows["  kind"] += f", {field.stored.name!r}" * field.output
        for j, column in enumerate(values.T[:_MOST_PARAMETERS]):
            name = f"{field.stored.columns[j]}: " if field.stored.columns else ""
            rows[f"  column {j}"] = name + _range(column)
    else:
        kind = "scalar field" if space.components == 1 else f"field of {space.components} components"
        places = f"{'the' if field.first else space.dim // space.components} {'vertices' if space.degree else 'cells'}"
        every = np.concatenate(field.rows) if field.first else values
        rows |= {"  kind": f"{kind} {field.stored.name!r} at {places}", "  values": _range(every)}
        if (roughness := noise.roughness(space, values)) is not None:
            rows["  roughness"] = f"neighbours differ {roughness:.0%} as much as random nodes"
    if left_out := field.stored.left_out:
        more = f", and {len(left_out) - _MOST_LEFT_OUT:,} more" * (len(left_out) > _MOST_LEFT_OUT)
        rows["  left out"] = ", ".join(left_out[:_MOST_LEFT_OUT]) + more
    if field.notes:
        rows["  read as"] = "; ".join(field.notes)
    return rows


def _steps(times: tuple[np.ndarray, ...]) -> dict[str, str]:
    start, end = _span([run[0] for run in times]), _span([run[-1] for run in times])
    apart = _span([gap for run in times for gap in (np.diff(run).min(), np.diff(run).max())])
    return {"  steps": _span([len(run) for run in times]), "  times": f"from {start}; until {end}; {apart} apart"}


def _pairs(fields: list[Field]) -> dict[str, str]:
    count = min(len(fields[0].rows), _MOST_PAIRS)
    unit = "run" if any(field.steps for field in fields) else "sample"
    sides = [[field for field in fields if field.output == output] for output in (False, True)]
    return {"first pairs": f"{count} of {len(fields[0].rows)}"} | {
        f"  {unit} {k}": "  ->  ".join("  +  ".join(_sample(field, k) for field in side) for side in sides if side)
        for k in range(count)
    }


def _sample(field: Field, k: int) -> str:
    stored = field.stored
    words = list((stored.labels or stored.settings)[k : k + 1])
    if field.space is None and not field.steps:
        names = [f"{name}=" for name in stored.columns] or [""] * field.rows.shape[1]
        words.append(
            ", ".join(f"{name}{x:.6g}" for name, x in zip(names[:_MOST_PARAMETERS], field.rows[k], strict=False))
        )
    elif not words and stored.origins and (time := stored.origins[k].time) is not None:
        words.append(f"{stored.origins[k].file.name} at time {time:.6g}")
    return ": ".join(words) or f"{stored.name}[{k}]"


def _range(values: np.ndarray) -> str:
    low, high = values.min(), values.max()
    return f"always {low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
