"""Writing samples of a field: as arrays in the user's own layout, or on the mesh for ParaView."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fem.formats import node_order, pvd, text, vtk_xml, xdmf
from fem.formats.array_files import WRITTEN as ARRAY_SUFFIXES
from fem.formats.array_files import write as write_array
from fem.formats.components import of_complex
from fem.formats.names import numbered
from fem.formats.raw import PART, RawMesh
from fem.formats.stored import Samples
from fem.formats.xdmf import heavy_file
from fem.mesh import Mesh
from fem.snapshots import numbering, sites
from fem.snapshots.checking import is_linear
from fem.snapshots.layout import Layout
from fem.space import FESpace

__all__ = ["ARRAY_SUFFIXES", "MESH_SUFFIXES", "SUFFIXES", "files_of", "write_array", "write_field", "write_on_mesh"]

MESH_SUFFIXES = (".vtu", ".xdmf", ".pvd")
SUFFIXES = (*ARRAY_SUFFIXES, *MESH_SUFFIXES)


def printable(name: str) -> str:
    """The name with `_` for each character that cannot be printed."""
    return "".join(c if c.isprintable() else "_" for c in name)


def files_of(path: Path, steps: int) -> list[Path]:
    """`path`, and the files beside it that hold its values."""
    if path.suffix.lower() == ".pvd":
        return [path, *(path.with_name(f"{path.stem}_steps") / f"{name}.vtu" for name in numbered("step", steps))]
    return [path, heavy_file(path)] if path.suffix.lower() == ".xdmf" else [path]


def write_on_mesh(
    path: Path,
    fields: Sequence[tuple[str, np.ndarray, FESpace]],
    times: Sequence[float],
    overwrite: bool,
    components: Mapping[str, tuple[str, ...]] = {},
) -> None:
    """Write named rows of dofs, one for each of the `times` or one for all, on their mesh.

    `components` has the names of the components of some of the fields.
    """
    mesh = _source_mesh(fields[0][2].mesh)
    found = [_samples(name, rows, space, components.get(name, ())) for name, rows, space in fields]
    if path.suffix.lower() == ".vtu":
        vtk_xml.write(path, mesh, found, overwrite)
    elif path.suffix.lower() == ".xdmf":
        xdmf.write(path, mesh, found, times, overwrite)
    else:
        files = files_of(path, len(times))[1:]
        for k, file in enumerate(files):
            step = [each._replace(values=each.values[[k % len(each.values)]]) for each in found]
            vtk_xml.write(file, mesh, step, overwrite)
        pvd.write(path, times, files, overwrite)  # last, so that a series that opens is whole


def write_field(
    path: Path, rows: np.ndarray, space: FESpace, layout: Layout | None, name: str, single: bool, overwrite: bool
) -> None:
    """Write rows of dofs in the format that the suffix names. A `single` sample gets no axis of its own."""
    suffix = path.suffix.lower()
    name = printable(name)
    if suffix not in ARRAY_SUFFIXES:
        write_on_mesh(path, [(name, rows, space)], range(len(rows)), overwrite)
        return
    values = rows if layout is None else layout.scatter(rows, space)
    if suffix == ".csv" and layout is not None and (layout.with_coordinates or len(layout.ids)):
        _write_by_node(path, values.reshape(len(values), len(layout.entries), -1), space, layout, name, overwrite)
    elif suffix == ".csv":
        flat = values.reshape(len(values), -1)
        if layout is not None and values.ndim > 2:
            flat = flat[:, layout.entries.ravel()]  # node by node, whatever the order of the axes
        write_array(path, flat, name, overwrite)
    else:
        write_array(path, values[0] if single else values, name, overwrite)


def _samples(name: str, rows: np.ndarray, space: FESpace, components: tuple[str, ...]) -> Samples:
    values = _on_mesh(rows, space)
    if space.components == 2 and components != of_complex((), 1):  # ParaView's vectors have three
        values = np.pad(values, ((0, 0), (0, 0), (0, 1)))
        components = (*components, "zero") if components else ()
    return Samples(printable(name), values, not space.degree, tuple(map(printable, components)))


def _on_mesh(rows: np.ndarray, space: FESpace) -> np.ndarray:
    """`(samples, places, components)` at the points or cells of the mesh's file."""
    mesh, components = space.mesh, space.components
    if not is_linear(space):
        rows = space.evaluate(rows, mesh.points).reshape(len(rows), -1)
        space = FESpace(mesh, 1, components)
    source = sites.of_source(mesh, space.degree)
    entries = np.arange(source.count * components).reshape(-1, components)
    return Layout.of(entries.shape, entries, source).scatter(rows, space)


def _write_by_node(path: Path, values: np.ndarray, space: FESpace, layout: Layout, name: str, overwrite: bool) -> None:
    """A table with a row a node or element, after its number and coordinates where the training tables had them."""
    tails = [f":{c}" for c in range(values.shape[2])] if values.shape[2] > 1 else [""]
    header = [f"{name} @ {k}{tail}" for k in range(len(values)) for tail in tails]
    table = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    if layout.with_coordinates:
        header = [*"xyz"[: layout.points.shape[1]], *header]
        table = np.hstack([layout.points, table])
    labels = {}
    if len(layout.ids):
        labels["node" if space.degree else "element"] = list(map(str, layout.ids % PART))
        if layout.ids.max() >= PART:
            labels["part"] = [space.mesh.source_ids.parts[k] or "ASSEMBLY" for k in layout.ids // PART]
    text.write(path, header, table, overwrite, labels)


def _source_mesh(mesh: Mesh) -> RawMesh:
    """The points, in 3D, and the cells of the mesh's file, with its numbers if it has its own."""
    points = np.where(np.isfinite(mesh.source_points), mesh.source_points, mesh.points[0])
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    raw = RawMesh(points, [node_order.for_vtk(points, block) for block in mesh.source_blocks])
    if mesh.source_ids.points is not None:
        raw.point_data["node_id"] = lambda: numbering.of_file(mesh, 1) % PART
    if mesh.source_ids.cells is not None:
        raw.cell_data["element_id"] = lambda: numbering.of_file(mesh, 0) % PART
    return raw
