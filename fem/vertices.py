"""What a mesh says at each vertex: its share of the measure, slopes, normals and curvatures.

All of it converges as the mesh is refined, and none of it depends on the numbering.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem import _topology
from fem.mesh import Mesh


class Vertices:
    """The geometry at a mesh's vertices, from linear functions on its simplices. Other cells are split into those.

    Attributes:
        volumes: each vertex's share of the length, area or volume.
        boundary: the vertices on the boundary.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.points = mesh.points
        count = len(mesh.points)
        cells = _topology.simplices(mesh.cell_type, mesh.cells)
        edges = self.points[cells[:, 1:]] - self.points[cells[:, :1]]
        self._cells = cells
        self._edges = edges
        grams = edges @ edges.swapaxes(1, 2)
        slopes = np.linalg.solve(grams, edges)
        self._slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)  # (cells, corners, axes)
        corners = cells.shape[1]
        self._measures = np.sqrt(np.linalg.det(grams)) / np.prod(np.arange(1, corners))
        self.volumes = np.bincount(cells.ravel(), np.repeat(self._measures / corners, corners), count)
        pairs, self._places = np.unique(cells[:, :, None] * count + cells[:, None, :], return_inverse=True)
        self._rows, self._columns = np.divmod(pairs, count)
        self.boundary = np.unique(mesh.boundary_facets)

    @cached_property
    def slopes(self) -> list[sparse.csr_array]:
        """For each axis, the matrix from values to their mean derivative around each vertex. All have one pattern."""
        weighted = self._slopes * (self._measures / self._cells.shape[1])[:, None, None]
        return [self._matrix(weighted[:, None, :, axis], self.volumes) for axis in range(self.points.shape[1])]

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The integrals of `grad u . grad v`."""
        return self._matrix(self._slopes @ self._slopes.swapaxes(1, 2) * self._measures[:, None, None])

    @cached_property
    def outward(self) -> np.ndarray:
        """Unit normals at the `boundary`. By the divergence theorem, they are the integrals of the basis's slopes."""
        return _unit(self._at_vertices(self._slopes * self._measures[:, None, None])[self.boundary])

    @cached_property
    def boundary_curvatures(self) -> np.ndarray:
        """The curvature at the `boundary`, which is positive where that is convex."""
        facets = self.mesh.boundary_facets
        normals = np.zeros(self.points.shape)
        normals[self.boundary] = self.outward
        return self._curvatures(normals, facets)[self.boundary]

    @cached_property
    def across(self) -> np.ndarray:
        """Unit normals of a surface in 3D or of a curve in 2D, turned away from its centre on the whole."""
        edges = self._edges
        normals = np.cross(edges[:, 0], edges[:, 1]) if edges.shape[1] == 2 else edges[:, 0, ::-1] * (1, -1)
        normals = self._at_vertices(np.repeat(normals[:, None], self._cells.shape[1], axis=1))
        offsets = self.points - np.average(self.points, 0, self.volumes)
        # An open sheet has no inside, and keeps the side that its file gives.
        point_inwards = not len(self.boundary) and np.vdot(normals, offsets) < 0
        return -_unit(normals) if point_inwards else _unit(normals)

    @cached_property
    def curvatures(self) -> np.ndarray:
        """The mean curvature that goes with `across`."""
        return self._curvatures(self.across, self._cells)

    def _curvatures(self, normals: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """How fast the normals turn along the edges of these cells."""
        starts = cells.ravel()
        ends = np.roll(cells, 1, axis=1).ravel()
        steps = self.points[ends] - self.points[starts]
        both = np.r_[starts, ends]
        turns = np.einsum("ij,ij->i", normals[ends] - normals[starts], steps)
        squares = np.einsum("ij,ij->i", steps, steps)
        total = np.bincount(both, np.tile(turns, 2), len(normals))
        lengths = np.bincount(both, np.tile(squares, 2), len(normals))
        return total / np.where(lengths > 0, lengths, 1)

    def _at_vertices(self, values: np.ndarray) -> np.ndarray:
        """The sums of `(cells, corners, axes)` values."""
        columns = values.reshape(self._cells.size, -1).T
        return np.column_stack([np.bincount(self._cells.ravel(), each, len(self.points)) for each in columns])

    def _matrix(self, blocks: np.ndarray, divisors: np.ndarray | None = None) -> sparse.csr_array:
        """The sum of the cells' `blocks`, with each row divided by its divisor."""
        count = len(self.points)
        corners = self._cells.shape[1]
        values = np.bincount(self._places.ravel(), np.broadcast_to(blocks, (len(blocks), corners, corners)).ravel())
        values = values if divisors is None else values / divisors[self._rows]
        row_starts = np.searchsorted(self._rows, np.arange(count + 1))
        return sparse.csr_array((values, self._columns, row_starts), (count, count))


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
