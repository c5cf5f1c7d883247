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
_MOST_NODES, _FEWEST_NODES = 4000, 8
_POOLED_POINTS = 200_000  # of the training meshes, from which the nodes are picked
_MEASURED = 50  # meshes, which say how much can lie around each node
_TO_ONE_NODE = 99  # levels. The last is a single node, through which every part of a shape hears of every other.


@dataclass(frozen=True, eq=False)
class Background:
    """`nodes` and their `spacing` are those of the first of the `levels`. `volumes` is the most that each holds."""

    nodes: np.ndarray
    spacing: np.ndarray
    volumes: np.ndarray
    levels: Levels

    def __post_init__(self) -> None:
        if not len(self.nodes) == len(self.spacing) == len(self.volumes) == self.levels.sizes[0]:
            raise ValueError("the nodes of its background do not fit its levels.")

    @classmethod
    def of(cls, meshes: Sequence[fem.Mesh]) -> Self:
        usual = float(np.median([len(mesh.points) for mesh in meshes]))
        sets = [fem.FESpace(mesh).coarsen(1) for mesh in meshes[: max(8, int(_POOLED_POINTS / usual))]]
        pool = fem.NodeSet(np.vstack([each.nodes for each in sets]), np.concatenate([each.spacing for each in sets]))
        wanted, k = np.clip(_SHARE * usual, _FEWEST_NODES, _MOST_NODES), 2.0
        for _ in range(3):
            coarse = pool.coarsen(k)
            k = max(1.0, k * (coarse.dim / wanted) ** (1 / meshes[0].dim))
        nodes = coarse.nodes[spatial_order(coarse.nodes)]
        level = fem.NodeSet(nodes)
        unmeasured = cls(nodes, level.spacing, np.ones(len(nodes)), Levels.of(level, fem.Euclidean(), _TO_ONE_NODE))
        volumes = np.max([Vertices(m).volumes @ unmeasured.shares(m.points) for m in meshes[:_MEASURED]], axis=0)
        typical = level.spacing ** meshes[0].dim
        return replace(unmeasured, volumes=np.maximum(volumes, typical * np.median(volumes / typical) / 2))

    def shares(self, points: np.ndarray) -> sparse.csr_array:
        """For each point, weights on the nearest nodes that sum to one and change continuously as it moves."""
        count = min(2 * points.shape[1] + 3, len(self.nodes))
        gaps, nearest = self._tree.query(points, np.arange(1, count + 1))
        weights = (1 - (gaps / (1.0001 * gaps[:, -1:] + 1e-300)) ** 2) ** 3
        weights /= weights.sum(axis=1, keepdims=True)
        return sparse.csr_array(
            (weights.ravel(), nearest.ravel(), count * np.arange(len(points) + 1)), (len(points), len(self.nodes))
        )

    def levels_of(self, vertices: Vertices) -> tuple[Levels, np.ndarray]:
        """The levels with this mesh as their finest, and the order in which that holds the vertices."""
        up = self.shares(vertices.points)
        order = np.argsort(up.indices[up.indptr[:-1]], kind="stable")  # neighbours together in memory
        up, pattern = up[order], vertices.slopes[0]
        down = sparse.csr_array(up.T)
        down.data *= vertices.volumes[order][down.indices] / np.repeat(self.volumes, np.diff(down.indptr))
        entries = sparse.csr_array((np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)[order]
        entries.indices = np.argsort(order)[entries.indices]
        lengths = np.repeat(up @ self.spacing, np.diff(entries.indptr))
        slopes = [lengths * each.data[entries.data] for each in vertices.slopes]
        # No filter of curvature: on a mesh that is not regular, none converges.
        within = Stencil.fixed(entries, np.column_stack([0 * lengths, *slopes]), centred=True)
        down_stencil, up_stencil = (Stencil.fixed(each, each.data[:, None]) for each in (down, up))
        own = self.levels
        return Levels((within, *own.within), (down_stencil, *own.down), (up_stencil, *own.up)), order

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
