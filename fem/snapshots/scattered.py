"""A mesh for values that come at points with no cells."""

import numpy as np
import scipy

from fem._cells import determinants
from fem.checks import coordinates
from fem.formats.raw import RawMesh
from fem.mesh import Mesh, build_mesh
from fem.snapshots import curves, shells

_THIN = 1e-6  # of the extent: points that spread less along a direction lie in a plane or on a line
_FLAT = 1e-9  # of a regular simplex: points of a grid give some with no measure
_LONG = 2.5  # times the reach of a point's nearest neighbours: such a cell spans a hole or a bay


def join(given: np.ndarray) -> Mesh:
    """The curve or the surface on which the points lie, or else Delaunay's simplices in the space that they fill."""
    given = coordinates(given, "The points of the snapshots")
    points = given[np.sort(np.unique(given, axis=0, return_index=True)[1])]
    centred = points - points.mean(axis=0)
    _, spread, axes = np.linalg.svd(centred, full_matrices=False)
    dim = int(np.count_nonzero(spread > _THIN * spread[0]))
    if not dim:
        raise ValueError("The snapshots have values at one point only. Give the mesh's file with mesh=.")
    local = centred @ axes[:dim].T
    if dim == 1:
        order = np.argsort(local[:, 0])
        return build_mesh(RawMesh(points, [("line", np.column_stack([order[:-1], order[1:]]))]), False)
    if (segments := curves.segments(local)) is not None:
        return build_mesh(RawMesh(points, [("line", segments)]), False)
    if dim == 3 and (triangles := shells.triangles(local)) is not None:
        return build_mesh(RawMesh(points, [("triangle", triangles)]), False)
    kind = "triangle" if dim == 2 else "tetra"
    return build_mesh(RawMesh(points, [(kind, _simplices(local))]), False)


def _simplices(local: np.ndarray) -> np.ndarray:
    """Delaunay's simplices, without those that have no measure or span a hole."""
    dim = local.shape[1]
    cells = scipy.spatial.Delaunay(local).simplices
    corners = local[cells]
    longest = np.max([np.linalg.norm(corners - corners[:, [k]], axis=2).max(axis=1) for k in range(dim)], axis=0)
    solid = np.abs(determinants(corners[:, 1:] - corners[:, :1])) > _FLAT * longest**dim
    cells = cells[solid]
    longest = longest[solid]
    reach = scipy.spatial.cKDTree(local).query(local, [min(len(local), 4 * dim)])[0][:, 0]
    kept = longest <= _LONG * reach[cells].max(axis=1)
    # The points of a stretched grid have all their nearest neighbours in one row, and must keep their cells.
    stranded = np.bincount(cells[kept].ravel(), minlength=len(local)) == 0
    return cells[kept | stranded[cells].any(axis=1)]
