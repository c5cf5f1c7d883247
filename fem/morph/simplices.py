"""The geometry of simplices that may lie in a space of a higher dimension."""

import math

import numpy as np

from fem import _topology
from fem.distance._simplices import barycentric_gradients
from fem.mesh import Mesh


def simplices_of(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The mesh's cells split into simplices, and the cell that each comes from."""
    return _topology.split(mesh.cell_type, mesh.cells)


def facet_simplices(facets: np.ndarray) -> np.ndarray:
    """Facets of a mesh, split as `simplices_of` splits them."""
    return _topology.simplices("quad", facets) if facets.shape[1] == 4 else facets


def normals_of(corners: np.ndarray) -> np.ndarray:
    """The normals of triangles in 3D or of segments in 2D. Each is as long as its simplex is large."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == 2:
        return np.cross(edges[:, 0], edges[:, 1]) / 2
    return edges[:, 0, ::-1] * (1, -1)


def oriented_measures(corners: np.ndarray) -> np.ndarray:
    """A vector for each simplex, which turns round if it folds over: its signed measure, or its normal."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] < edges.shape[2]:
        return normals_of(corners)
    return np.linalg.det(edges)[:, None] / math.factorial(edges.shape[1])


def rim_of(points: np.ndarray, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The facets that belong to only one of the simplices, and the direction in which each leaves that one."""
    size = simplices.shape[1]
    without_each = [np.delete(np.arange(size), corner) for corner in range(size)]
    facets = simplices[:, without_each].reshape(-1, size - 1)
    outer = _topology.unshared(facets)
    owners, opposite = np.divmod(outer, size)
    inward = barycentric_gradients(points[simplices[owners]])[np.arange(len(outer)), opposite]
    return facets[outer], -unit(inward)


def unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def spacings(mesh: Mesh) -> np.ndarray:
    """The mean diameter of the cells around each vertex."""
    vertices = mesh.cells.ravel()
    return np.bincount(vertices, np.repeat(mesh.cell_diameters, mesh.cells.shape[1])) / np.bincount(vertices)
