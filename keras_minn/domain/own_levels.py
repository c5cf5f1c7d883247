"""The domain of samples that all have one mesh. Its levels are coarsened from the outputs' own nodes.

Neighbours are sought along the cells, so never across a wall or a gap. If the samples agree on two opposite faces of
a box, the levels wrap around instead. Cells that are much longer along one axis, as in a mesh of space and time, are
first made even.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

import fem
from fem.samples import Variable
from keras_minn.domain.domain import Domain, picking, standard
from keras_minn.domain.levels import Levels, mesh_graph
from keras_minn.domain.pattern import spatial_order
from keras_minn.domain.periods import find_periods
from keras_minn.domain.stencil import Stencil

_STRETCHED = 3.0  # cells longer than this along one axis than along another are made even
_NEAR = 3.0  # spacings, within which a field must have a value to cover a node
_WALL_REACH = 0.5  # spacings, over which the mark of the boundary fades


@dataclass(frozen=True)
class _Transfer:
    filters: list[sparse.csr_array]
    covers: bool


class OwnLevels(Domain):
    """The nodes of `space`, in an order that keeps neighbours together in memory.

    `examples` of the outputs, `(samples, sites, components)`, tell which axes are periodic.
    """

    levels: Levels

    def __init__(self, space: fem.FESpace, examples: np.ndarray) -> None:
        self._mesh = space.mesh
        self._axes = _even_axes(space.mesh)
        self._transfers: dict[fem.FESpace, _Transfer] = {}
        self._sites = self._node_set(space)
        self.order = spatial_order(self._sites.nodes)
        self._nodes = fem.NodeSet(self._sites.nodes[self.order], self._sites.spacing[self.order])
        self.periods = find_periods(self._sites.nodes, examples)
        if any(self.periods):
            self.levels = Levels.of(self._nodes, fem.Periodic(self.periods))
        else:
            touching = mesh_graph(space)[self.order][:, self.order]
            self.levels = Levels.of(self._nodes, fem.Euclidean(), graph=touching)
        self.geometry = self._geometry()

    def on(self, mesh: fem.Mesh | None) -> Self:
        return self

    def _field_filters(self, field: Variable) -> list[sparse.csr_array]:
        return self._transfer(field.space).filters

    def covers(self, field: Variable) -> bool:
        return self._transfer(field.space).covers

    def readout(self, output: Variable) -> sparse.csr_array:
        return picking(np.argsort(self.order), self.nodes)

    def _node_set(self, space: fem.FESpace) -> fem.NodeSet:
        """The nodes of a space, stretched as ours are."""
        nodes = space.coarsen(1)
        if np.all(self._axes == 1) or nodes.nodes.shape[1] != len(self._axes):
            return nodes
        return fem.NodeSet(nodes.nodes * self._axes, nodes.spacing)

    def _transfer(self, space: fem.FESpace) -> _Transfer:
        if space not in self._transfers:
            self._transfers[space] = self._new_transfer(self._node_set(space))
        return self._transfers[space]

    def _new_transfer(self, theirs: fem.NodeSet) -> _Transfer:
        ours = self._nodes
        if theirs.nodes.shape[1] != ours.nodes.shape[1]:
            return _Transfer([], covers=False)
        if np.array_equal(theirs.nodes, self._sites.nodes):
            value = picking(self.order, ours.dim)
            slopes = [matrix @ value for matrix in self.levels.within[0].matrices()]
            return _Transfer([value, *slopes], covers=True)
        gaps, nearest = cKDTree(theirs.nodes).query(ours.nodes)
        if np.any(gaps > _NEAR * np.maximum(theirs.spacing[nearest], ours.spacing)):
            return _Transfer([picking(nearest, theirs.dim)], covers=False)
        return _Transfer(Stencil.local(theirs, ours, fem.Euclidean(), 1).matrices(), covers=True)

    def _geometry(self) -> np.ndarray:
        """Each node's coordinates, its spacing, and how near the boundary is."""
        nodes, spacing, mesh = self._nodes.nodes, self._nodes.spacing, self._mesh
        size = nodes.std(axis=0).max() or 1
        channels = [(nodes - nodes.mean(axis=0)) / size, np.log(spacing / np.median(spacing))]
        if len(mesh.boundary_facets) and not all(self.periods):
            wall = mesh.points[np.unique(mesh.boundary_facets)] * self._axes
            gaps = cKDTree(wall).query(nodes)[0]
            channels += [np.exp(-gaps / (_WALL_REACH * spacing)), standard(gaps)]
        return np.column_stack(channels)


def _even_axes(mesh: fem.Mesh) -> np.ndarray:
    """Factors, of product one, that make cells about as long along every axis."""
    extents = np.median(np.ptp(mesh.points[mesh.cells], axis=1), axis=0)
    if mesh.dim < len(extents) or extents.max() < _STRETCHED * extents.min():
        return np.ones(len(extents))
    return np.exp(np.log(extents).mean()) / extents
