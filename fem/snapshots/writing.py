"""Writing samples of a field: as arrays in the user's own layout, or on the mesh for ParaView."""

from pathlib import Path

import numpy as np

from fem.formats import text, vtk_xml, xdmf
from fem.formats.array_files import WRITTEN as ARRAY_SUFFIXES
from fem.formats.array_files import write as write_array
from fem.formats.raw import RawMesh
from fem.formats.xdmf import heavy_file
from fem.mesh import Mesh
from fem.snapshots import sites
from fem.snapshots.layout import Layout
from fem.snapshots.samples import is_linear
from fem.space import FESpace

__all__ = ["ARRAY_SUFFIXES", "SUFFIXES", "heavy_file", "write_array", "write_field"]

SUFFIXES = (*ARRAY_SUFFIXES, ".vtu", ".xdmf")


def write_field(
    path: Path, rows: np.ndarray, space: FESpace, layout: Layout | None, name: str, single: bool, overwrite: bool
) -> None:
    """Write rows of dofs in the format that the suffix names. A `single` sample gets no axis of its own."""
    suffix, name = path.suffix.lower(), "".join(c if c.isprintable() else "_" for c in name)
    if suffix not in ARRAY_SUFFIXES:
        write = vtk_xml.write if suffix == ".vtu" else xdmf.write
        write(path, _source_mesh(space.mesh), _on_mesh(rows, space), not space.degree, name, overwrite)
        return
    values = rows if layout is None else layout.scatter(rows, space)
    if suffix == ".csv" and layout is not None and layout.with_coordinates:
        values = values.reshape(len(values), len(layout.points), -1)
        tails = [f":{c}" for c in range(values.shape[2])] if values.shape[2] > 1 else [""]
        header = [*"xyz"[: layout.points.shape[1]], *(f"{name} @ {k}{t}" for k in range(len(values)) for t in tails)]
        table = np.hstack([layout.points, values.swapaxes(0, 1).reshape(len(layout.points), -1)])
        text.write(path, header, table, overwrite)
    elif suffix == ".csv":
        flat = values.reshape(len(values), -1)
        if layout is not None and values.ndim > 2:
            flat = flat[:, layout.entries.ravel()]  # node by node, whatever the order of the axes
        write_array(path, flat, name, overwrite)
    else:
        write_array(path, values[0] if single else values, name, overwrite)


def _on_mesh(rows: np.ndarray, space: FESpace) -> np.ndarray:
    """`(samples, places, components)` at the points or cells of the mesh's file."""
    mesh, components = space.mesh, space.components
    if not is_linear(space):
        rows, space = space.evaluate(rows, mesh.points).reshape(len(rows), -1), FESpace(mesh, 1, components)
    source = sites.of_source(mesh, space.degree)
    entries = np.arange(source.count * components).reshape(-1, components)
    values = Layout.of(entries.shape, entries, source).scatter(rows, space)
    return np.pad(values, ((0, 0), (0, 0), (0, int(components == 2))))  # ParaView's vectors have three


def _source_mesh(mesh: Mesh) -> RawMesh:
    """The points, in 3D, and the cells of the mesh's file."""
    points = np.where(np.isfinite(mesh.source_points), mesh.source_points, mesh.points[0])
    return RawMesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), mesh.source_blocks)
