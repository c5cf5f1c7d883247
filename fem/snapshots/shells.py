"""The surface through points that lie on a curved one, as those of a shell or of a solid's wall do.

The points are triangulated as they are seen from one side, or else from within. That is the surface if nearly all
triangles lie as the points around them do. Points that fill a solid fail this, and so does a surface that hides itself.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy

_NEIGHBOURS = 12  # points that show how the surface lies
_THIN = 0.35  # of their spread along the surface: most spread less than this across it
_ALONG = 0.6  # the cosine between a triangle's normal and that of the points around one of its corners
_MOST_CELLS = 0.9  # the share of the triangles that must lie so
_FLAT = 1e-9  # of the square of its longest edge: a triangle's area is more
_LONG = 2.5  # times the reach of a point's neighbours: such a triangle spans an opening


def triangles(points: np.ndarray) -> np.ndarray | None:
    """The triangles between points that are centred and lie along their principal axes; `None` if it is no surface."""
    if len(points) <= 2 * _NEIGHBOURS:
        return None
    distances, near = scipy.spatial.cKDTree(points).query(points, _NEIGHBOURS)
    around = points[near] - points[near].mean(axis=1, keepdims=True)
    _, spreads, axes = np.linalg.svd(around, full_matrices=False)
    if np.median(spreads[:, 2] - _THIN * spreads[:, 1]) > 0:
        return None
    best = None
    best_share = _MOST_CELLS
    for cells in _views(points):
        edges = points[cells] - points[np.roll(cells, 1, axis=1)]
        longest = np.linalg.norm(edges, axis=2).max(axis=1)
        normals = np.cross(edges[:, 0], edges[:, 1])
        areas = np.linalg.norm(normals, axis=1)
        lies_along = np.abs(np.einsum("ij,ikj->ik", normals, axes[cells, 2])).max(axis=1) >= _ALONG * areas
        is_short = longest <= _LONG * distances[cells, -1].max(axis=1)
        kept = lies_along & is_short & (areas > _FLAT * longest**2)
        share = _share_of_a_surface(cells[kept], len(points))
        if share > best_share:
            best = cells[kept]
            best_share = share
    return best


def _views(points: np.ndarray) -> Iterator[np.ndarray]:
    """Triangulations of the points as they are seen along their thinnest axis, and from their centre."""
    with suppress(scipy.spatial.QhullError):
        yield scipy.spatial.Delaunay(points[:, :2]).simplices
    rounded = points / points.std(axis=0)
    radii = np.linalg.norm(rounded, axis=1, keepdims=True)
    if radii.all():
        with suppress(scipy.spatial.QhullError):
            yield scipy.spatial.ConvexHull(rounded / radii).simplices


def _share_of_a_surface(cells: np.ndarray, count: int) -> float:
    """The share of the triangles' sides that have a neighbour; 0 unless they use all `count` points."""
    if len(np.unique(cells)) < count:
        return 0
    sides = np.sort(np.stack([cells, np.roll(cells, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    _, uses = np.unique(sides[:, 0].astype(np.int64) * count + sides[:, 1], return_counts=True)
    return float(uses[uses > 1].sum() / len(sides))
