"""The length of the shortest path that stays inside a mesh."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from scipy import sparse

from fem._topology import simplices
from fem.distance._euclidean import Euclidean
from fem.distance._metric import Block, Metric, subsample
from fem.distance._simplices import Locator
from fem.mesh import Mesh

if TYPE_CHECKING:
    from fem.distance._centroids import Centroids
    from fem.distance._paths import Sites

_FEWEST_ROWS = 256  # from which the number of pairs is estimated
_PAIRS_TO_COUNT = 4_000_000  # or else as many rows as make so many candidates
_PAIRS_AT_ONCE = 1_000_000


class Geodesic(Metric):
    """The length of the shortest path inside `mesh`, which never crosses a wall or a gap.

    >>> corner = fem.Mesh([(0, 0), (3, 0), (3, 4)], [(0, 1), (1, 2)])
    >>> fem.Geodesic(corner).between([(0, 0)], [(3, 4)])
    array([7.])

    Points that see each other are at their Euclidean distance, however coarse the mesh. Paths around
    corners run through vertices and come out a few per cent too long, more in 3D. A point slightly outside
    the mesh starts from the nearest point inside. Separate pieces of a mesh are infinitely far apart.

    Args:
        mesh: any mesh of the domain. It need not be the one that the points come from.
        method: `"walk"`, as above, or `"centroids"` for the paper's approximation. That joins the centroids of
            cells that touch, and gives each point the distances of its cell, so it is zero within a cell.
    """

    def __init__(self, mesh: Mesh, method: str = "walk") -> None:
        if not isinstance(mesh, Mesh):
            raise ValueError(f"Geodesic takes a Mesh, such as space.mesh, not a {type(mesh).__name__}.")
        if method not in ("walk", "centroids"):
            raise ValueError(f"Unknown method {method!r}. Use 'walk' or 'centroids'.")
        self.mesh, self.method = mesh, method

    def __repr__(self) -> str:
        if self.method == "walk":
            return f"Geodesic({self.mesh!r})"
        return f"Geodesic({self.mesh!r}, {self.method!r})"

    def get_config(self) -> dict[str, Any]:
        config = {"kind": "geodesic", "version": 1, "mesh": self.mesh.to_arrays()}
        return config if self.method == "walk" else config | {"version": 2, "method": self.method}

    @cached_property
    def _centroids(self) -> "Centroids | None":
        from fem.distance._centroids import Centroids  # SciPy's graphs are slow to import

        return Centroids(self.mesh) if self.method == "centroids" else None

    @cached_property
    def _domain(self) -> "_Domain":
        return _Domain(self.mesh)

    def _blocks(self, targets: np.ndarray, sources: np.ndarray, reach: float) -> Iterator[Block]:
        if self._centroids:
            yield from self._centroids.blocks(targets, sources, reach)
            return
        a = self._domain.sites(targets)
        b = self._domain.sites(sources)
        first = 0
        reach = min(reach, np.finfo(float).max)
        # No path is shorter than the straight line, so the Euclidean pairs are the only candidates.
        for lengths, columns in Euclidean()._blocks(targets, sources, reach):
            rows = np.repeat(np.arange(len(lengths)), lengths)
            keep = self._domain.measure(a, b, rows + first, columns, reach) <= reach
            first += len(lengths)
            yield np.bincount(rows[keep], minlength=len(lengths)), columns[keep]

    def _count(self, targets: np.ndarray, sources: np.ndarray, reach: float) -> int:
        some = subsample(targets, max(_FEWEST_ROWS, _PAIRS_TO_COUNT // len(sources)))
        pairs = sum(len(columns) for _, columns in self._blocks(some, sources, reach))
        return pairs * len(targets) // len(some)

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if self._centroids:
            return self._centroids.between(a, b)
        straight = Euclidean()._between(a, b)
        a, rows = _distinct(a, len(straight))
        b, columns = _distinct(b, len(straight))
        if len(a) > len(b):  # one search for each distinct start
            a, rows, b, columns = b, columns, a, rows
        order = np.argsort(rows)
        lengths = np.empty(len(rows))
        domain = self._domain
        lengths[order] = domain.measure(domain.sites(a), domain.sites(b), rows[order], columns[order])
        return np.maximum(lengths, straight)

    def _table(self, a: np.ndarray, b: np.ndarray, far: float) -> np.ndarray:
        if self._centroids:
            return np.vstack(list(self._centroids.tables(a, b, np.inf)))
        domain = self._domain
        table = Euclidean()._table(a, b, far)
        rows, columns = np.nonzero(table <= far)
        lengths = domain.measure(domain.sites(a), domain.sites(b), rows, columns)
        table[rows, columns] = np.maximum(table[rows, columns], lengths)
        return table

    def _nearest(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        if self._centroids:
            return self._centroids.nearest(targets, sources)
        domain = self._domain
        a = domain.sites(targets)
        b = domain.sites(sources)
        target_piece = domain.piece[a.cell]
        source_piece = domain.piece[b.cell]
        best = np.full(len(targets), np.inf)
        for piece in np.intersect1d(target_piece, source_piece):
            todo = np.flatnonzero(target_piece == piece)
            among = np.flatnonzero(source_piece == piece)
            tree = scipy.spatial.cKDTree(sources[among])
            k = 0
            # Try more and more of the nearest sources, until the next is farther in a straight line than the best path.
            while len(todo) and k < tree.n:
                k = min(4 * k + 1, tree.n)
                unsure = []
                for rows in np.array_split(todo, len(todo) * k // _PAIRS_AT_ONCE + 1):
                    straight, near = tree.query(targets[rows], range(1, k + 1))
                    lengths = domain.measure(a, b, np.repeat(rows, k), among[near.ravel()])
                    best[rows] = np.maximum(lengths.reshape(-1, k), straight).min(1)
                    unsure.append(rows[best[rows] > straight[:, -1] * (1 + 1e-12)])
                todo = np.concatenate(unsure)
        return best


def _distinct(points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, and which of them each of `size` rows is."""
    rows = points.view(np.dtype((np.void, points[0].nbytes))).ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return points[first], np.broadcast_to(inverse, size)


class _Domain:
    """The tables that the compiled searches read."""

    def __init__(self, mesh: Mesh) -> None:
        from fem.distance import _paths  # Numba is slow to import, and the other metrics do without it

        self.paths = _paths
        cells = np.array(simplices(mesh.cell_type, mesh.cells), np.int64, order="C")
        self.locate = Locator(mesh, cells)
        points = np.ascontiguousarray(mesh.points - self.locate.centre)

        starts = np.arange(0, cells.size + 1, cells.shape[1])
        self.corners = sparse.csr_array(
            (np.ones(cells.size, bool), cells.flatten(), starts), shape=(len(cells), len(points))
        )
        stars = self.corners.T.tocsr()
        edges = stars @ self.corners
        self.piece = sparse.csgraph.connected_components(edges, directed=False)[1][cells[:, 0]]
        self.cells = _paths.Cells(points, cells, np.ascontiguousarray(self.locate.gradients), *_rows(stars))

        # Joining second neighbours, and in 2D third ones, lets a path run in nearly any direction.
        self.around = edges @ edges if mesh.dim == 2 else edges
        graph = (self.around @ edges).astype(float)
        home = self.cells.stars[np.minimum(self.cells.star_starts[:-1], cells.size - 1)]
        graph.data = 1 / (_paths.walks(self.cells, points, home, *_rows(graph)) + 1e-300)
        graph = graph.maximum(graph.T)  # of inverse lengths, so that a failed walk is no entry
        graph.eliminate_zeros()
        self.graph = (*_rows(graph), 1 / graph.data)

        self.walls = None
        if mesh.dim == points.shape[1]:
            facets = points[mesh.boundary_facets]
            self.walls = scipy.spatial.cKDTree(facets.mean(1))
            self.wall_radius = np.linalg.norm(facets - facets.mean(1, keepdims=True), axis=2).max()

    def sites(self, points: np.ndarray) -> "Sites":
        """The points as the searches take them: moved into the mesh, and joined to the vertices around them."""
        cell, feet = self.locate(points)
        clearance = np.zeros(len(points))
        if self.walls is not None:
            clearance = np.maximum(self.walls.query(feet)[0] - self.wall_radius, 0)
        starts, vertices = _rows(self.corners[cell] @ self.around)
        lengths = self.paths.walks(self.cells, feet, cell, starts, vertices)
        return self.paths.Sites(feet, cell, clearance, starts, vertices, lengths)

    def measure(
        self, a: "Sites", b: "Sites", rows: np.ndarray, columns: np.ndarray, reach: float = np.inf
    ) -> np.ndarray:
        """The lengths of the paths from `a[rows]` to `b[columns]`."""
        rows = rows.astype(np.int64)
        columns = columns.astype(np.int64)
        return self.paths.measure(self.cells, self.graph, a, b, rows, columns, float(reach))


def _rows(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
