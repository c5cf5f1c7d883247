"""The geodesic distance of Franco, Manzoni and Zunino (2023): shortest paths among the centroids of a coarse mesh."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fem._topology import split
from fem.distance._metric import Block
from fem.distance._simplices import Locator, project
from fem.mesh import Mesh

_VALUES = 1 << 22  # distances held at a time
_ON_CELL = 1e-8  # of a cell's radius: a point that lies nearer to it is on it


class Centroids:
    """Cells that share a vertex are joined, as in the authors' library. A point stands for the centroid of its cell."""

    def __init__(self, mesh: Mesh) -> None:
        simplices, self.parents = split(mesh.cell_type, mesh.cells)
        self.locate = Locator(mesh, simplices)
        self.touching = _touching(simplices)
        rows, columns = _touching(mesh.cells).nonzero()
        centroids = mesh.points[mesh.cells].mean(1)
        lengths = np.linalg.norm(centroids[rows] - centroids[columns], axis=1)
        self.graph = sparse.csr_matrix((lengths, (rows, columns)))

    def blocks(self, targets: np.ndarray, sources: np.ndarray, reach: float) -> Iterator[Block]:
        for table in self.tables(targets, sources, reach):
            near = np.isfinite(table)
            yield near.sum(1), near.nonzero()[1]

    def tables(self, targets: np.ndarray, sources: np.ndarray, reach: float) -> Iterator[np.ndarray]:
        """The distances from a few targets at a time to all sources; infinite beyond `reach`."""
        ends = self._cells(sources)
        return (table[:, ends] for _, table in self._searches(targets, len(ends), reach))

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = np.broadcast_arrays(a, b)
        ends = self._cells(b)
        return np.concatenate(
            [table[np.arange(len(table)), ends[rows]] for rows, table in self._searches(a, 1, np.inf)]
        )

    def nearest(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return dijkstra(self.graph, indices=np.unique(self._cells(sources)), min_only=True)[self._cells(targets)]

    def _searches(self, points: np.ndarray, width: int, reach: float) -> Iterator[tuple[slice, np.ndarray]]:
        """For a few of the points at a time, their rows and their distances to all cells."""
        cells = self._cells(points)
        step = max(1, _VALUES // max(width, self.graph.shape[0]))
        for first in range(0, len(cells), step):
            starts, rows = np.unique(cells[first : first + step], return_inverse=True)
            yield slice(first, first + step), dijkstra(self.graph, indices=starts, limit=reach)[rows]

    def _cells(self, points: np.ndarray) -> np.ndarray:
        """The nearest cell to each point, and of several that meet there, the first."""
        locate = self.locate
        found, feet = locate(points)
        rows, tried = self.touching[found].nonzero()
        gaps = np.linalg.norm(project(feet[rows], locate.corners[tried], locate.gradients[tried]) - feet[rows], axis=1)
        cells = self.parents[found]
        holds = gaps <= _ON_CELL * locate.radii[tried]
        np.minimum.at(cells, rows[holds], self.parents[tried[holds]])
        return cells


def _touching(cells: np.ndarray) -> sparse.csr_array:
    """Which cells share a vertex."""
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    corners = sparse.csr_array((np.ones(cells.size, bool), cells.flatten(), starts))
    return corners @ corners.T
