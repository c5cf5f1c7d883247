"""Split some edges of a mesh of simplices in two.

Every simplex splits its longest marked edge first. That order is the same for all, so neighbours split their common
facet alike, and no vertex hangs.
"""

from itertools import combinations

import numpy as np

from fem.mesh import Mesh


def edges_of(mesh: Mesh) -> np.ndarray:
    """Each edge once, as its two vertices in rising order."""
    count = len(mesh.points)
    return np.column_stack(np.divmod(np.unique(_edge_keys(mesh.cells, count)), count))


def refined(mesh: Mesh, edges: np.ndarray) -> Mesh:
    """The mesh with a new vertex in the middle of each of these rows of `edges_of`. The groups are kept."""
    if not len(edges):
        return mesh
    ends = mesh.points[edges]
    points = np.vstack([mesh.points, ends.mean(axis=1)])
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    bisection = _Bisection(edges, lengths, len(mesh.points))
    cells, parents = bisection.of(mesh.cells)
    boundaries = {name: bisection.of(facets)[0] for name, facets in mesh.boundaries.items()}
    regions = {name: np.flatnonzero(np.isin(parents, chosen)) for name, chosen in mesh.regions.items()}
    return Mesh(points, cells, boundaries, cell_type=mesh.cell_type, regions=regions)


class _Bisection:
    def __init__(self, edges: np.ndarray, lengths: np.ndarray, old_count: int) -> None:
        self._old_count = old_count
        self._count = old_count + len(edges)
        self._keys = edges[:, 0] * self._count + edges[:, 1]
        self._ranks = np.argsort(np.argsort(lengths))

    def of(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pieces of these simplices, and the one that each comes from."""
        parents = np.arange(len(simplices))
        pairs = _pairs(simplices)
        for _ in pairs:  # each pass splits one of a simplex's edges
            keys = _edge_keys(simplices, self._count)
            places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
            ranks = np.where(self._keys[places] == keys, self._ranks[places], -1)
            rows = np.flatnonzero(ranks.max(axis=1) >= 0)
            longest = ranks[rows].argmax(axis=1)
            middles = self._old_count + places[rows, longest]
            halves = simplices[rows]
            halves[np.arange(len(rows)), pairs[longest, 0]] = middles
            simplices = np.vstack([simplices, halves])
            simplices[rows, pairs[longest, 1]] = middles
            parents = np.r_[parents, parents[rows]]
        return simplices, parents


def _pairs(simplices: np.ndarray) -> np.ndarray:
    return np.array([*combinations(range(simplices.shape[1]), 2)], int).reshape(-1, 2)


def _edge_keys(simplices: np.ndarray, count: int) -> np.ndarray:
    ends = simplices[:, _pairs(simplices)]
    return ends.min(axis=2) * count + ends.max(axis=2)
