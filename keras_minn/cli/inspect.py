"""``keras-minn inspect``: what `train` would understand of a mesh and its snapshots."""

from argparse import Namespace

import numpy as np

from fem import Mesh
from fem.dataset import from_fields
from fem.formats.names import listed
from fem.snapshots import noise, pipeline, sources
from fem.snapshots.fields import Field

from ._shared import reading_options, show
from .train import check_samples

_MOST_PARAMETERS, _MOST_LEFT_OUT, _MOST_PAIRS = 20, 100, 5  # that are listed


def execute(args: Namespace) -> None:
    inputs = args.inputs or []
    mesh = sources.find_mesh(args.mesh, args.outputs or next(iter(inputs), None))
    show(_mesh("mesh", args.mesh or "that of the snapshots", mesh))
    options = reading_options(args)
    if args.input_mesh:
        options["input_mesh"] = sources.find_mesh(args.input_mesh, None)
        print()
        show(_mesh("input mesh", args.input_mesh, options["input_mesh"]))
    if not (inputs or args.outputs):
        return
    fields = pipeline.read_fields(mesh, inputs, args.outputs, **options)
    for field in fields:
        print()
        show(_field(field))
    if len(fields) > 1:
        print()
        show(_pairs(fields))
    if not args.allow_noise:
        pipeline.check_noise(fields)
    pipeline.warn(fields)
    if inputs and args.outputs:
        check_samples(from_fields(fields), args.outputs)
        print("\nThese are ready for `keras-minn train`, with the same options.")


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
    return rows


def _field(field: Field) -> dict[str, str]:
    role, _, source = field.role.partition(" in ")
    values, labels, space = field.rows, field.stored.labels, field.space
    rows = {role: source, "  samples": f"{len(values)}"}
    if labels:
        rows["  samples"] += f": {', '.join(labels if len(labels) < 6 else [*labels[:3], '...', labels[-1]])}"
    if space is None:
        rows["  kind"] = f"{values.shape[1]} parameter{'s' * (values.shape[1] > 1)}"
        for j, column in enumerate(values.T[:_MOST_PARAMETERS]):
            name = f"{field.stored.columns[j]}: " if field.stored.columns else ""
            rows[f"  column {j}"] = name + _range(column)
    else:
        kind = "scalar field" if space.components == 1 else f"field of {space.components} components"
        places = f"{space.dim // space.components} {'vertices' if space.degree else 'cells'}"
        rows |= {"  kind": f"{kind} {field.stored.name!r} at {places}", "  values": _range(values)}
        if (roughness := noise.roughness(space, values)) is not None:
            rows["  roughness"] = f"neighbours differ {roughness:.0%} as much as random nodes"
    if left_out := field.stored.left_out:
        more = f", and {len(left_out) - _MOST_LEFT_OUT:,} more" * (len(left_out) > _MOST_LEFT_OUT)
        rows["  left out"] = ", ".join(left_out[:_MOST_LEFT_OUT]) + more
    if field.notes:
        rows["  read as"] = "; ".join(field.notes)
    return rows


def _pairs(fields: list[Field]) -> dict[str, str]:
    count = min(len(fields[0].rows), _MOST_PAIRS)
    return {"first pairs": f"{count} of {len(fields[0].rows)}"} | {
        f"  sample {k}": "  ->  ".join(_sample(field, k) for field in fields) for k in range(count)
    }


def _sample(field: Field, k: int) -> str:
    stored = field.stored
    words = list((stored.labels or stored.settings)[k : k + 1])
    if field.space is None:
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
