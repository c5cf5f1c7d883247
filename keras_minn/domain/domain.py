"""What a U-net needs of a space: its nodes, their levels, and channels that say where each node is."""

from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

import fem
from keras_minn.domain.levels import Levels, mesh_graph
from keras_minn.domain.pattern import spatial_order
from keras_minn.domain.periods import find_periods
from keras_minn.domain.stencil import Stencil

_STRETCHED = 3.0  # cells longer than this along one axis than along another are made even


class Domain:
    """The outputs' nodes, in an order that keeps neighbours together in memory, and their coarser levels.

    The levels wrap around along any axis in which `samples` of the outputs do.
    """

    def __init__(self, space: fem.FESpace, samples: np.ndarray) -> None:
        self.space, self._axes = space, _even_axes(space.mesh)
        self.filters = cache(self._filters)
        self._given = self.nodes_of(space)
        self.order = spatial_order(self._given.nodes)
        self.nodes = fem.NodeSet(self._given.nodes[self.order], self._given.spacing[self.order])
        self.periods = find_periods(self._given.nodes, samples.reshape(len(samples), self._given.dim, -1))
        if any(self.periods):
            self.levels = Levels.of(self.nodes, fem.Periodic(self.periods))
        else:
            self.levels = Levels.of(self.nodes, fem.Euclidean(), graph=mesh_graph(space)[self.order][:, self.order])

    def dofs(self, steps: int = 1) -> np.ndarray:
        """The columns of a row of so many steps, in the order of a U-net's channels: by node, step and component."""
        columns = np.arange(steps * self.space.dim).reshape(steps, len(self.order), -1)
        return columns[:, self.order].swapaxes(0, 1).ravel()

    def nodes_of(self, space: fem.FESpace) -> fem.NodeSet:
        nodes = space.coarsen(1)
        if np.all(self._axes == 1) or nodes.nodes.shape[1] != len(self._axes):
            return nodes
        return fem.NodeSet(nodes.nodes * self._axes, nodes.spacing)

    def _filters(self, space: fem.FESpace) -> tuple[list[sparse.csr_array], bool]:
        """Matrices from the nodes of `space` to a value and its slopes at ours; and whether it covers our nodes."""
        theirs, count = self.nodes_of(space), self.nodes.dim
        if theirs.nodes.shape[1] != self.nodes.nodes.shape[1]:
            return [], False
        if np.array_equal(theirs.nodes, self._given.nodes):
            pick = _picking(self.order, count)
            return [pick, *(matrix @ pick for matrix in self.levels.within[0].matrices())], True
        gaps, nearest = cKDTree(theirs.nodes).query(self.nodes.nodes)
        if np.any(gaps > 3 * np.maximum(theirs.spacing[nearest], self.nodes.spacing)):
            return [_picking(nearest, theirs.dim)], False
        return Stencil.local(theirs, self.nodes, fem.Euclidean(), 1).matrices(), True

    @cached_property
    def geometry(self) -> list[np.ndarray]:
        """Channels that say where a node is: its coordinates, its spacing, and how near the boundary is."""
        nodes, spacing = self.nodes.nodes, self.nodes.spacing
        channels = [*((nodes - nodes.mean(axis=0)) / (nodes.std(axis=0).max() or 1)).T]
        channels.append(np.log(spacing / np.median(spacing)))
        mesh = self.space.mesh
        if len(mesh.boundary_facets) and not all(self.periods):
            gaps = cKDTree(mesh.points[np.unique(mesh.boundary_facets)] * self._axes).query(nodes)[0]
            channels += [np.exp(-2 * gaps / spacing), standard(gaps)]
        return channels


def standard(values: np.ndarray) -> np.ndarray:
    spread = values.std()
    return (values - values.mean()) / spread if spread > 1e-5 * np.abs(values).max() else np.zeros(len(values))


def _picking(columns: np.ndarray, width: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), width))


def _even_axes(mesh: fem.Mesh) -> np.ndarray:
    """Factors, of product one, that make cells about as long along every axis. A space-time mesh needs them."""
    extents = np.median(np.ptp(mesh.points[mesh.cells], axis=1), axis=0)
    if mesh.dim < len(extents) or extents.max() < _STRETCHED * extents.min():
        return np.ones(len(extents))
    return np.exp(np.log(extents).mean()) / extents
