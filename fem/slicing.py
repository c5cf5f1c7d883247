"""What can be seen of a field: segments or triangles, and how to get the values on them. A solid may be cut open."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem import _topology
from fem._cells import CELLS
from fem.snapshots.checking import is_linear
from fem.space import FESpace

# With the corners that stay listed first, and by how many stay: the triangles that are left of a triangle, and those
# that close a tetrahedron. A corner of these lies where the plane meets an edge, or at a vertex, named twice.
_LEFT = {
    1: [[(0, 0), (0, 1), (0, 2)]],
    2: [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
    3: [[(0, 0), (1, 1), (2, 2)]],
}
_CLOSING = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Cut:
    """Keep what lies below a plane across `axis`, or `above` it. `share` is its place within the solid's extent."""

    axis: int
    share: float
    above: bool = False


@dataclass(frozen=True, eq=False)
class Pieces:
    """`corners` has a row of `points` for each segment or triangle. Values are for each point, or each piece."""

    points: np.ndarray
    corners: np.ndarray
    by_piece: bool
    nodes: np.ndarray  # the two that each value lies between
    weights: np.ndarray  # of the second

    def values(self, at_nodes: np.ndarray) -> np.ndarray:
        """The values on the pieces, from a value for each node of the space."""
        return (1 - self.weights) * at_nodes[self.nodes[:, 0]] + self.weights * at_nodes[self.nodes[:, 1]]


class Visible:
    """The pieces that show a space's functions. Those of higher degree are shown by their values at the vertices."""

    def __init__(self, space: FESpace) -> None:
        self._space, self._mesh = space, space.mesh
        self._simplices, self._cells = _topology.split(self._mesh.cell_type, self._mesh.cells)

    def pieces(self, cut: Cut | None = None) -> Pieces:
        """What is seen from outside, after the `cut` if the mesh is a solid."""
        points = self._mesh.points
        outside, owners = self._outside
        edges = np.stack([outside, outside], axis=-1)
        heights = np.zeros(len(points))
        if cut and self._mesh.dim == 3:
            along = points[:, cut.axis]
            heights = along - along.min() - cut.share * np.ptp(along)
            if cut.above:
                heights = -heights
            parts = _sliced(outside, owners, heights, _LEFT) + _sliced(self._simplices, self._cells, heights, _CLOSING)
            edges, owners = (np.concatenate(each) for each in zip(*parts, strict=True))
        # A point is named by the ends of its edge, so that neighbouring pieces share it.
        keys, corners = np.unique(edges.astype(np.int64) @ [len(points), 1], return_inverse=True)
        start, end = np.divmod(keys, len(points))
        weights = heights[start] / np.where(start == end, np.inf, heights[start] - heights[end])
        drawn = points[start] + weights[:, None] * (points[end] - points[start])
        corners = corners.reshape(edges.shape[:2])
        if not self._space.degree:
            return Pieces(drawn, corners, True, np.c_[owners, owners], np.zeros(len(owners)))
        return Pieces(drawn, corners, False, self._node_of_vertex[np.c_[start, end]], weights)

    @cached_property
    def _outside(self) -> tuple[np.ndarray, np.ndarray]:
        """The pieces of the whole mesh, and the cell of each."""
        if self._mesh.dim < 3:
            return self._simplices, self._cells
        facets = _topology.facets_of(CELLS["tetra"], self._simplices)
        outer = _topology.unshared(facets)
        return facets[outer], self._cells[outer // 4]

    @cached_property
    def _node_of_vertex(self) -> np.ndarray:
        if is_linear(self._space):
            return np.arange(len(self._mesh.points))
        from scipy.spatial import KDTree

        return KDTree(self._space.nodes[:: self._space.components]).query(self._mesh.points)[1]


def _sliced(
    simplices: np.ndarray, owners: np.ndarray, heights: np.ndarray, table: dict[int, list]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The triangles that `table` gives below height zero, each as `(3, 2)` ends of edges, and their cells."""
    gone = heights[simplices] > 0
    parts = []
    staying = simplices.shape[1] - gone.sum(axis=1)
    for count, triangles in table.items():
        rows = np.flatnonzero(staying == count)
        ordered = np.take_along_axis(simplices[rows], np.argsort(gone[rows], axis=1), axis=1)
        parts += [(ordered[:, np.array(triangle)], owners[rows]) for triangle in triangles]
    return parts
