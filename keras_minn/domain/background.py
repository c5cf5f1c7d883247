"""The coarse levels that all shapes of a family share, and how one mesh is joined to them.

The nodes of these levels fill the region that any training mesh covers. A mesh is the finest level above them. What
passes down is integrated over the mesh, so a node in a hole receives nothing, and the levels see the shape itself and
not how it was meshed or numbered.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

import fem
from fem.vertices import Vertices
from keras_minn.domain.levels import Levels
from keras_minn.domain.pattern import spatial_order
from keras_minn.domain.stencil import Stencil

_SHARE = 0.5  # the first level's nodes over those of a usual mesh
_FEWEST_NODES = 8
_MOST_NODES = 4000
_POOLED_POINTS = 200_000  # of the training meshes, from which the nodes are picked
_FEWEST_POOLED = 8  # meshes, however large they are
_COARSENINGS = 3  # attempts at the wanted number of nodes, each of which corrects the last
_BEYOND_FARTHEST = 1.0001  # a weight ends just past the farthest of a point's nodes, so that not all are zero
_TINY = 1e-300  # keeps a distance of zero from being a divisor
_MEASURED = 50  # meshes, which say how much can lie around each node
_TO_ONE_NODE = 99  # levels. The last is a single node, through which every part of a shape hears of every other.


@dataclass(frozen=True, eq=False)
class Background:
    """The shared `levels`, with the `nodes` and the `spacing` of the first.

    `volumes` is the most of a shape that each of those nodes holds.
    """

    nodes: np.ndarray
    spacing: np.ndarray
    volumes: np.ndarray
    levels: Levels

    def __post_init__(self) -> None:
        if not len(self.nodes) == len(self.spacing) == len(self.volumes) == self.levels.sizes[0]:
            raise ValueError("the nodes of its background do not fit its levels.")

    @classmethod
    def of(cls, meshes: Sequence[fem.Mesh]) -> Self:
        """Build the background of these training meshes."""
        nodes = _covering_nodes(meshes)
        level = fem.NodeSet(nodes)
        levels = Levels.of(level, fem.Euclidean(), _TO_ONE_NODE)
        unmeasured = cls(nodes, level.spacing, np.ones(len(nodes)), levels)
        held = [Vertices(mesh).volumes @ unmeasured.shares(mesh.points) for mesh in meshes[:_MEASURED]]
        volumes = np.max(held, axis=0)
        # A node that these meshes hardly reach gets half of what is usual for its spacing.
        cubes = level.spacing ** meshes[0].dim
        least = cubes * np.median(volumes / cubes) / 2
        return replace(unmeasured, volumes=np.maximum(volumes, least))

    def shares(self, points: np.ndarray) -> sparse.csr_array:
        """Return for each point weights on the nearest nodes that sum to one and change continuously as it moves."""
        count = min(2 * points.shape[1] + 3, len(self.nodes))
        gaps, nearest = self._tree.query(points, np.arange(1, count + 1))
        weights = (1 - (gaps / (_BEYOND_FARTHEST * gaps[:, -1:] + _TINY)) ** 2) ** 3
        weights /= weights.sum(axis=1, keepdims=True)
        starts = count * np.arange(len(points) + 1)
        return sparse.csr_array((weights.ravel(), nearest.ravel(), starts), (len(points), len(self.nodes)))

    def levels_of(self, vertices: Vertices) -> tuple[Levels, np.ndarray]:
        """Return the levels with this mesh as their finest, and the order in which that holds the vertices."""
        up = self.shares(vertices.points)
        order = np.argsort(up.indices[up.indptr[:-1]], kind="stable")  # neighbours together in memory
        up = up[order]
        down = sparse.csr_array(up.T)
        down.data *= vertices.volumes[order][down.indices] / np.repeat(self.volumes, np.diff(down.indptr))
        within = (_slope_stencil(vertices, order, up @ self.spacing), *self.levels.within)
        downs = (Stencil.fixed(down, down.data[:, None]), *self.levels.down)
        ups = (Stencil.fixed(up, up.data[:, None]), *self.levels.up)
        return Levels(within, downs, ups), order

    def to_arrays(self) -> dict[str, Any]:
        return {
            "nodes": self.nodes,
            "spacing": self.spacing,
            "volumes": self.volumes,
            "levels": self.levels.to_arrays(),
        }

    @classmethod
    def from_arrays(cls, stored: dict[str, Any]) -> Self:
        return cls(stored["nodes"], stored["spacing"], stored["volumes"], Levels.from_arrays(stored["levels"]))

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.nodes)


def _covering_nodes(meshes: Sequence[fem.Mesh]) -> np.ndarray:
    """Pick nodes from the vertices of the meshes, so that they cover them all. They come in a compact order."""
    usual = float(np.median([len(mesh.points) for mesh in meshes]))
    pooled = max(_FEWEST_POOLED, int(_POOLED_POINTS / usual))
    sets = [fem.FESpace(mesh).coarsen(1) for mesh in meshes[:pooled]]
    pool = fem.NodeSet(np.vstack([each.nodes for each in sets]), np.concatenate([each.spacing for each in sets]))
    wanted = np.clip(_SHARE * usual, _FEWEST_NODES, _MOST_NODES)
    factor = 2.0
    for _ in range(_COARSENINGS):
        coarse = pool.coarsen(factor)
        factor = max(1.0, factor * (coarse.dim / wanted) ** (1 / meshes[0].dim))
    return coarse.nodes[spatial_order(coarse.nodes)]


def _slope_stencil(vertices: Vertices, order: np.ndarray, lengths: np.ndarray) -> Stencil:
    """Return the mesh's own slopes as filters on its vertices in `order`, each in units of its one of `lengths`."""
    pattern = vertices.slopes[0]
    entries = sparse.csr_array((np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)[order]
    entries.indices = np.argsort(order)[entries.indices]
    units = np.repeat(lengths, np.diff(entries.indptr))
    slopes = [units * along_axis.data[entries.data] for along_axis in vertices.slopes]
    curvature = np.zeros_like(units)  # on a mesh that is not regular, no filter of curvature converges
    return Stencil.fixed(entries, np.column_stack([curvature, *slopes]), centred=True)
