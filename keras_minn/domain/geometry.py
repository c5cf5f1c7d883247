"""Channels that tell a network where each vertex of a mesh lies in its shape. None depends on the mesh's fineness."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from fem.mesh import Mesh
from fem.vertices import Vertices

_REACHES = np.array([0.15, 0.6, 2.2])  # in spacings of the background, over which a boundary's mark fades
_BENT = 1.5  # likewise, the radius at which a curvature's channel is three quarters full


def geometry(
    vertices: Vertices,
    spacing: float,
    size: float,
    boundaries: Sequence[np.ndarray],
    regions: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """A row for each vertex, free of units. `size` is the usual one of the shapes.

    Named `boundaries` are given by their facets, and `regions` by their cells. A region may be empty.
    """
    points, mesh = vertices.points, vertices.mesh
    low, high, axes = points.min(axis=0), points.max(axis=0), points.shape[1]
    whole = np.r_[high - low, vertices.volumes.sum() ** (1 / mesh.dim)]
    channels = [points / size, (high - points) / size, np.tile(whole / size, (len(points), 1))]

    fading, normals, bends = np.zeros((len(points), len(_REACHES))), np.zeros(points.shape), np.zeros((len(points), 1))
    if len(vertices.boundary):
        gaps, nearest = cKDTree(points[vertices.boundary]).query(points)
        fading, normals = np.exp(-gaps[:, None] / (spacing * _REACHES)), vertices.outward[nearest]
        bends = np.tanh(_BENT * spacing * vertices.boundary_curvatures[nearest, None])
    rows, columns = np.triu_indices(axes)
    near, far = fading[:, 1:2], fading[:, 2:]
    channels += [fading, normals * near, normals * far, bends * near, bends * far]
    channels.append((normals[:, rows] * normals[:, columns])[:, :-1] * far)  # the last follows from the others

    if mesh.dim + 1 == axes:
        channels += [vertices.across, np.tanh(_BENT * spacing * vertices.curvatures[:, None])]
    for facets in boundaries:
        gaps = cKDTree(points[np.unique(facets)]).query(points)[0][:, None]
        channels += [np.exp(-gaps / (spacing * _REACHES[1:])), gaps / size]
    channels += [_region(mesh, cells, spacing) for cells in regions]
    return np.hstack(channels)


def _region(mesh: Mesh, cells: np.ndarray, spacing: float) -> np.ndarray:
    """Its share of the measure around each vertex, and marks that fade with the distance into it or away from it."""
    corners, weights = mesh.cells.ravel(), np.zeros(len(mesh.cells))
    weights[cells] = mesh.cell_measures[cells]
    inside, whole = (np.bincount(corners, each.repeat(mesh.cells.shape[1])) for each in (weights, mesh.cell_measures))
    share = (inside / whole)[:, None]
    border = mesh.points[(inside > 0) & (inside < (1 - 1e-9) * whole)]
    gaps = cKDTree(border).query(mesh.points)[0][:, None] if len(border) else np.full(share.shape, np.inf)
    return np.hstack([share, np.sign(share - 0.5) * -np.expm1(-gaps / (spacing * _REACHES[1:]))])
