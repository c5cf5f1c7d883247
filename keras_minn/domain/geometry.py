"""Channels that tell a network where each vertex of a mesh lies in its shape. None depends on the mesh's fineness."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from fem.mesh import Mesh
from fem.vertices import Vertices

_REACHES = np.array([0.15, 0.6, 2.2])  # in spacings of the background, over which a boundary's mark fades
_BENT = 1.5  # likewise, the radius at which a curvature's channel is three quarters full
_ROUNDING = 1e-9  # a vertex with all but this share of its measure in a region lies inside it


def geometry(
    vertices: Vertices,
    spacing: float,
    size: float,
    boundaries: Sequence[np.ndarray],
    regions: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """Return a row for each vertex, free of units. `size` is the usual one of the shapes.

    Named `boundaries` are given by their facets, and `regions` by their cells. A region may be empty.
    """
    channels = _position(vertices, size) + _outline(vertices, spacing)
    is_surface = vertices.mesh.dim + 1 == vertices.points.shape[1]
    if is_surface:
        channels += [vertices.across, _bend(vertices.curvatures, spacing)]
    for facets in boundaries:
        gaps = _distances(vertices.points, vertices.points[np.unique(facets)])
        channels += [np.exp(-gaps / (spacing * _REACHES[1:])), gaps / size]
    for cells in regions:
        channels += _region(vertices.mesh, cells, spacing)
    return np.hstack(channels)


def _position(vertices: Vertices, size: float) -> list[np.ndarray]:
    """Return each vertex's place, from the origin and from the shape's far corner, and the measures of the shape."""
    points = vertices.points
    low = points.min(axis=0)
    high = points.max(axis=0)
    side_of_equal_cube = vertices.volumes.sum() ** (1 / vertices.mesh.dim)
    measures = np.r_[high - low, side_of_equal_cube]
    return [points / size, (high - points) / size, np.tile(measures / size, (len(points), 1))]


def _outline(vertices: Vertices, spacing: float) -> list[np.ndarray]:
    """Return marks that fade with the distance from the boundary, and its normal and curvature, which fade too."""
    points = vertices.points
    if len(vertices.boundary):
        gaps, nearest = cKDTree(points[vertices.boundary]).query(points)
        fading = np.exp(-gaps[:, None] / (spacing * _REACHES))
        normals = vertices.outward[nearest]
        bends = _bend(vertices.boundary_curvatures[nearest], spacing)
    else:
        fading = np.zeros((len(points), len(_REACHES)))
        normals = np.zeros(points.shape)
        bends = np.zeros((len(points), 1))
    near = fading[:, 1:2]
    far = fading[:, 2:]
    rows, columns = np.triu_indices(points.shape[1])
    products = (normals[:, rows] * normals[:, columns])[:, :-1]  # the last follows from the others
    return [fading, normals * near, normals * far, bends * near, bends * far, products * far]


def _region(mesh: Mesh, cells: np.ndarray, spacing: float) -> list[np.ndarray]:
    """Return the region's share of the measure around each vertex, and marks of the distance into it or from it."""
    measures = np.zeros(len(mesh.cells))
    measures[cells] = mesh.cell_measures[cells]
    inside = _around_vertices(mesh, measures)
    whole = _around_vertices(mesh, mesh.cell_measures)
    share = (inside / whole)[:, None]
    border = mesh.points[(inside > 0) & (inside < (1 - _ROUNDING) * whole)]
    gaps = _distances(mesh.points, border) if len(border) else np.full(share.shape, np.inf)
    depths = -np.expm1(-gaps / (spacing * _REACHES[1:]))
    return [share, np.sign(share - 0.5) * depths]


def _bend(curvatures: np.ndarray, spacing: float) -> np.ndarray:
    """Return curvatures as a column of values between -1 and 1."""
    return np.tanh(_BENT * spacing * curvatures[:, None])


def _distances(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return each point's distance to the nearest target, as a column."""
    return cKDTree(targets).query(points)[0][:, None]


def _around_vertices(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Sum a value of each cell over the cells around each vertex."""
    return np.bincount(mesh.cells.ravel(), values.repeat(mesh.cells.shape[1]))
