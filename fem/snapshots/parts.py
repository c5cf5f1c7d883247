"""Fields that live on a part of the mesh: on some of its blocks, on a wall, or along a curve.

Such a part becomes a mesh of its own. Values that merely lack some nodes are no part, and are refused later.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem import _second_order
from fem._cells import CELLS, dimension
from fem.formats import frames
from fem.formats.raw import PART, RawMesh
from fem.formats.stored import Stored
from fem.formats.table import TableFile
from fem.mesh import Mesh, build_mesh, has_second_order
from fem.shapes import is_same_mesh
from fem.snapshots import naming, numbering, scattered, sources, tables
from fem.snapshots.layout import known_sites
from fem.snapshots.sources import Source

_MARGIN = 1e-3  # of the mesh's `h`: tables print their coordinates with few digits


def trimmed(source: Source) -> Source:
    """The source without the places at which its file says that it does not live."""
    stored, role = source
    return (_trimmed(stored), role) if isinstance(stored, Stored) else source


def meshes_of(meshes: Sequence[Mesh | None], inputs: Sequence[Source], outputs: Sequence[Source]) -> list[Mesh | None]:
    """The mesh of the outputs, and that of the inputs if it is another. Either may be a part of the given `meshes`."""
    whole = meshes[0]
    if whole is None:
        return list(meshes)
    designs = {sources.table_of(source) for source, _ in inputs} - {None}
    fields = [(source, role) for source, role in outputs if sources.table_of(source) not in designs]
    of_outputs = _common_part(whole, fields)
    if len(meshes) > 1:
        return [of_outputs, meshes[1]]
    # One table of inputs may list the places of a load, which are parameters.
    files = [(source, role) for source, role in inputs if isinstance(source, Stored)]
    found = [_common_part(whole, [each]) for each in files]
    of_inputs = next((part for part in found if part is not whole), whole)
    return [of_outputs] if is_same_mesh(of_inputs, of_outputs) else [of_outputs, of_inputs]


def _trimmed(stored: Stored) -> Stored:
    stored = replace(stored, pieces=tuple(map(_trimmed, stored.pieces)))
    present = stored.present
    if present is None or stored.points is None or stored.mesh is None:
        return stored
    mesh = _cells_with_values(stored.mesh, present, bool(stored.on_cells))
    return replace(
        stored,
        values=stored.values[:, present],
        points=stored.points[present],
        cells=frames.connectivity(mesh.blocks),
        mesh=mesh,
        present=present[present],
    )


def _cells_with_values(raw: RawMesh, present: np.ndarray, on_cells: bool) -> RawMesh:
    """The cells of the highest dimension that are `present`, or whose points all are."""
    top = max((dimension(cell_type) for cell_type, _ in raw.blocks), default=0)
    blocks = []
    parents = [np.zeros(0, np.int64)]
    start = 0  # among all cells
    seen = 0  # among those of the highest dimension
    for cell_type, rows in raw.blocks:
        if dimension(cell_type) == top:
            kept = present[seen : seen + len(rows)] if on_cells else present[rows].all(axis=1)
            blocks.append((cell_type, rows[kept]))
            parents.append(start + np.flatnonzero(kept))
            seen += len(rows)
        start += len(rows)
    return raw.with_cells(blocks, np.concatenate(parents))


def _common_part(mesh: Mesh, loaded: Sequence[Source]) -> Mesh:
    """The part on which all those sources lie that come with their places, or else the mesh itself."""
    placed = [(_with_places(source, mesh), role) for source, role in loaded]
    parts = [(_part(mesh, stored) or mesh, role) for stored, role in placed if stored]
    part, role = next((each for each in parts if each[0] is not mesh), (mesh, ""))
    if part is mesh:
        return mesh
    for other, other_role in parts:
        if not is_same_mesh(other, part):
            raise ValueError(
                f"The {role} lie on a part of the mesh, and the {other_role} elsewhere. All outputs must lie on one "
                "mesh: train a surrogate for each."
            )
    what = "a part" if part.dim == mesh.dim else ("a curve", "a surface")[part.dim - 1]
    warnings.warn(
        f"The {role} lie only on {what} of the mesh, with {len(part.points):,} of its {len(mesh.points):,} vertices, "
        "and are read on that. If they should cover the mesh, export them again.",
        stacklevel=5,
    )
    return part


def _with_places(source: Stored | TableFile, mesh: Mesh) -> Stored | None:
    """What is stored, if it comes with coordinates or with the numbers of nodes."""
    if isinstance(source, TableFile):
        with suppress(ValueError):  # its reader says so again
            by_node = tables.by_node(source, mesh) if source.table.names else None
            return by_node and _with_places(by_node, mesh)
        return None
    has_nodes = source.ids is not None and source.on_cells is False
    return source if source.points is not None or has_nodes else None


def _part(mesh: Mesh, stored: Stored) -> Mesh | None:
    if stored.present is not None and stored.mesh is not None and stored.mesh.cell_count:
        return build_mesh(stored.mesh)
    count = stored.values.shape[1]
    could_cover = count >= mesh.source_size or any(count == sites.count for sites in known_sites(mesh))
    if could_cover or mesh.dim < 2:
        return None
    if stored.points is None:
        assert stored.ids is not None
        return _wall_at_nodes(mesh, _numbered(mesh, stored.ids))
    points = _in_space_of(mesh, stored.points)
    if points is None:
        return None
    nodes = _nodes_at(mesh, points)
    if nodes is not None and len(_vertices(mesh, nodes)) == len(mesh.points):
        return None
    return _wall_at_nodes(mesh, nodes) or _wall_at_centres(mesh, points) or _cut(mesh, points)


def _in_space_of(mesh: Mesh, points: np.ndarray) -> np.ndarray | None:
    """The points with the mesh's number of coordinates, if they all lie in the box around it."""
    axes = mesh.points.shape[1]
    if points.shape[1] < axes or np.ptp(points[:, axes:], axis=0).any():
        return None
    own = points[:, :axes]
    margin = _MARGIN * mesh.h
    known = mesh.source_points
    inside = (own >= np.nanmin(known, axis=0) - margin) & (own <= np.nanmax(known, axis=0) + margin)
    return own if inside.all() else None


def _numbered(mesh: Mesh, ids: np.ndarray) -> np.ndarray | None:
    """The points of the mesh's file that have these numbers, if each has one."""
    if ids.min() <= 1 and naming.counts(ids):  # those of a smaller mesh, or of a table that was cut short
        return None
    every = numbering.of_file(mesh, 1)
    nodes = np.flatnonzero(np.isin(every if ids.max() >= PART else every % PART, ids))
    return nodes if len(nodes) == len(ids) else None


def _nodes_at(mesh: Mesh, points: np.ndarray) -> np.ndarray | None:
    """The points of the mesh's file that lie at these points, if each has one."""
    known = np.flatnonzero(np.isfinite(mesh.source_points).all(axis=1))
    found, _ = frames.nearest(mesh.source_points[known], points)
    nodes = known[found >= 0]
    all_lie_there = len(nodes) and (frames.nearest(points, mesh.source_points[nodes])[0] >= 0).all()
    return nodes if all_lie_there else None


def _vertices(mesh: Mesh, nodes: np.ndarray) -> np.ndarray:
    """The vertices among these points of the mesh's file."""
    return np.setdiff1d(mesh.vertex_of_source[nodes], [-1])


def _facets(mesh: Mesh) -> np.ndarray:
    """The outer facets, and the inner ones that have a name. Some come twice."""
    return np.vstack([mesh.boundary_facets, *mesh.boundaries.values()])


def _wall_at_nodes(mesh: Mesh, nodes: np.ndarray | None) -> Mesh | None:
    """The facets between these points of the mesh's file, if they use all that are vertices."""
    if nodes is None:
        return None
    vertices = _vertices(mesh, nodes)
    facets = _facets(mesh)
    facets = facets[np.isin(facets, vertices).all(axis=1)]
    is_wall = 0 < len(vertices) == len(np.unique(facets)) < len(mesh.points)
    return _wall(mesh, facets, nodes) if is_wall else None


def _wall_at_centres(mesh: Mesh, points: np.ndarray) -> Mesh | None:
    """The facets whose centres these points are, as for the faces of finite volumes."""
    facets = _facets(mesh)
    found, _ = frames.nearest(mesh.points[facets].mean(axis=1), points)
    if len(np.setdiff1d(found, [-1])) < len(points):
        return None
    return _wall(mesh, facets[found >= 0], np.zeros(0, np.int64))


def _wall(mesh: Mesh, facets: np.ndarray, nodes: np.ndarray) -> Mesh:
    """A mesh of these facets, which also knows these other `nodes` of the file, and the numbers of all."""
    kind = CELLS[mesh.cell_type].facet_name
    rows = mesh.source_indices[facets]
    if has_second_order(mesh):
        middles = _second_order.middles(mesh.source_points, mesh.source_blocks, mesh.vertex_of_source, facets)
        if np.isin(middles, nodes).all():
            rows = np.hstack([rows, middles])
            kind += str(rows.shape[1])
    kept = np.union1d(rows, nodes)
    block = kind, kept.searchsorted(rows)
    ids = numbering.of_file(mesh, 1)[kept]
    return build_mesh(RawMesh(mesh.source_points[kept], [block], point_ids=ids, parts=mesh.source_ids.parts), False)


def _cut(mesh: Mesh, points: np.ndarray) -> Mesh | None:
    """The curve or the surface through points within the mesh, if they lie on one."""
    with suppress(ValueError):
        joined = scattered.join(points)
        return joined if joined.dim < mesh.dim else None
    return None
