"""Ever coarser node sets of one domain, with the stencils on and between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

import fem
from keras_minn.domain.pattern import spatial_order
from keras_minn.domain.stencil import Stencil

_COARSEST = 24  # nodes, at most, on the coarsest level
_ACROSS = 6  # steps, at most, from one end of the coarsest level to the other
_THINNING = 3  # a level has at least this many times fewer nodes than the one above
_FIRST_FACTOR = 2.0  # by which a level's spacing exceeds that of the one above,
_FACTOR_GROWTH = 1.25  # and by which that grows until the level is thin enough
# The radii of the averages between levels, in spacings of the coarser one.
_DOWN_RADIUS = 0.85
_UP_RADIUS = 1.1
_LEAST_EDGE = 1e-9  # of the longest edge; SciPy takes a length of zero for no edge


@dataclass(frozen=True, eq=False)
class Levels:
    """`within[k]` filters on level `k`; `down[k]` averages from it to level `k + 1`, and `up[k]` back."""

    within: tuple[Stencil, ...]
    down: tuple[Stencil, ...]
    up: tuple[Stencil, ...]

    def __post_init__(self) -> None:
        # Levels come from files too, and the compiled kernels check no index.
        if not self._fit_together():
            raise ValueError("the stencils of its levels do not fit together.")

    def _fit_together(self) -> bool:
        def ends(stencils: tuple[Stencil, ...]) -> list[tuple[int, int]]:
            return [(stencil.inputs, stencil.outputs) for stencil in stencils]

        steps = list(pairwise(self.sizes))
        convolve = all(stencil.centred and stencil.degree == 1 for stencil in self.within)
        average = all(stencil.size == 1 for stencil in (*self.down, *self.up))
        stay = ends(self.within) == [(size, size) for size in self.sizes]
        descend = ends(self.down) == steps
        ascend = ends(self.up) == [(coarse, fine) for fine, coarse in steps]
        return len(self.within) > 0 and convolve and average and stay and descend and ascend

    @classmethod
    def of(cls, fine: fem.NodeSet, metric: Any, count: int | None = None, graph: Any = None) -> Self:
        """Build `count` levels, or as many as lead to a handful of nodes.

        `graph` says which nodes touch. Stencils then join only nodes a few steps apart in it, which keeps them from
        crossing walls and gaps at a fraction of the cost of geodesic distances. The coarsest level ignores it, so
        that separate pieces hear of each other.
        """
        within: list[Stencil] = []
        down: list[Stencil] = []
        up: list[Stencil] = []
        while True:
            last = len(within) + 1 == count or fine.dim == 1 or (count is None and _is_small(fine, metric))
            near = None if graph is None or (last and within) else graph @ graph
            within.append(Stencil.local(fine, fine, metric, 1, near))
            if last:
                return cls(tuple(within), tuple(down), tuple(up))
            coarse, factor = _coarsened(fine)
            ups = downs = None
            if graph is not None:
                members = _members(graph, fine.nodes, coarse.nodes)
                graph = sparse.csr_array(members.T @ graph @ members)
                ups = members @ graph
                downs = ups.T.tocsr()
            down.append(Stencil.around(fine.nodes, coarse.nodes, _DOWN_RADIUS * coarse.spacing, metric, 0, downs))
            up.append(Stencil.around(coarse.nodes, fine.nodes, _UP_RADIUS * factor * fine.spacing, metric, 0, ups))
            fine = coarse

    @property
    def sizes(self) -> list[int]:
        return [stencil.outputs for stencil in self.within]

    def each(self, values: Sequence[int]) -> tuple[int, ...]:
        """Return a value for each level. The last one given serves all further levels."""
        return tuple(values[min(k, len(values) - 1)] for k in range(len(self.within)))

    def to_arrays(self) -> dict[str, Any]:
        def numbered(stencils: tuple[Stencil, ...]) -> dict[str, Any]:
            return {str(k): stencil.to_arrays() for k, stencil in enumerate(stencils)}

        return {"within": numbered(self.within), "down": numbered(self.down), "up": numbered(self.up)}

    @classmethod
    def from_arrays(cls, stored: dict[str, Any]) -> Self:
        def stencils(kind: str) -> tuple[Stencil, ...]:
            return tuple(Stencil.from_arrays(stored[kind][str(k)]) for k in range(len(stored[kind])))

        return cls(stencils("within"), stencils("down"), stencils("up"))


def mesh_graph(space: fem.FESpace) -> sparse.csr_array:
    """Return which of the space's nodes touch: those whose nearest vertices share a cell."""
    points, cells = space.mesh.points, space.mesh.cells
    nodes = space.coarsen(1).nodes
    starts = cells.shape[1] * np.arange(len(cells) + 1)
    corners = sparse.csr_array((np.ones(cells.size, bool), cells.ravel(), starts), (len(cells), len(points)))
    graph = sparse.csr_array(corners.T @ corners)
    if np.array_equal(nodes, points):
        return graph
    nearest = cKDTree(points).query(nodes)[1]
    return graph[nearest][:, nearest]


def _coarsened(fine: fem.NodeSet) -> tuple[fem.NodeSet, float]:
    """Return the next level, in a compact order, and the factor by which its spacing is wider."""
    factor = _FIRST_FACTOR
    coarse = fine.coarsen(factor)
    while coarse.dim > max(1, fine.dim / _THINNING):
        factor *= _FACTOR_GROWTH
        coarse = fine.coarsen(factor)
    order = spatial_order(coarse.nodes)
    return fem.NodeSet(coarse.nodes[order], coarse.spacing[order]), factor


def _is_small(level: fem.NodeSet, metric: Any) -> bool:
    """Say whether a level can be the coarsest. Few nodes are not enough: in a channel they lie many steps apart."""
    if level.dim > _COARSEST:
        return False
    neighbours = abs(Stencil.local(level, level, metric, 1).matrices()[0])
    steps = dijkstra(neighbours, directed=False, unweighted=True)
    return bool(steps[np.isfinite(steps)].max() <= _ACROSS)


def _members(graph: sparse.csr_array, fine: np.ndarray, coarse: np.ndarray) -> sparse.csr_array:
    """Return a row for each fine node, which marks the coarse node that is nearest along the graph."""
    rows, columns = graph.nonzero()
    lengths = np.linalg.norm(fine[rows] - fine[columns], axis=1)
    lengths = sparse.csr_matrix((lengths + _LEAST_EDGE * lengths.max(), (rows, columns)), graph.shape)
    kept = cKDTree(fine).query(coarse)[1]
    sources = dijkstra(lengths, indices=kept, min_only=True, return_predecessors=True)[2]
    places = np.zeros(len(fine), np.int64)
    places[kept] = np.arange(len(coarse))
    owners = places[sources.clip(0)]
    owners[sources < 0] = cKDTree(coarse).query(fine[sources < 0])[1]  # a piece too small for a coarse node
    return sparse.csr_array((np.ones(len(fine), bool), owners, np.arange(len(fine) + 1)), (len(fine), len(coarse)))
