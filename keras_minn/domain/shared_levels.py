"""The domains of samples that are each meshed anew. A mesh's vertices lie above coarse levels that all shapes share.

The shared levels end in a single node, which joins all parts of a shape. A cell gets the mean of its vertices, and a
number is the mean over the whole shape.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

import fem
from fem.samples import Variable
from fem.shapes import group
from fem.vertices import Vertices
from keras_minn.domain.background import Background
from keras_minn.domain.domain import Domain, picking
from keras_minn.domain.geometry import geometry

_MEASURED = 40  # meshes, which give the means and scales of the geometry
_MOST_GROUPS = 12  # boundaries, and as many regions; a file with more has numbered its faces, not named them
_FAINTEST = 0.01  # of a channel of the geometry; one that varies less is mostly the mesh's own noise


@dataclass(frozen=True, eq=False)
class SharedLevels:
    """What all shapes of a family have in common.

    Attributes:
        size: the usual length of a shape.
        boundaries, regions: the named ones that every mesh has.
        optional_regions: those that only some have.
        centres, scales: of the channels of the geometry, over the training shapes.
    """

    background: Background
    size: float
    boundaries: Sequence[str]
    regions: Sequence[str]
    optional_regions: Sequence[str]
    centres: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, meshes: Sequence[fem.Mesh]) -> Self:
        size = float(np.median([np.ptp(mesh.points, axis=0).max() for mesh in meshes]))
        regions, optional = _regions(meshes)
        unscaled = cls(Background.of(meshes), size, _boundaries(meshes), regions, optional, np.zeros(1), np.ones(1))
        channels = np.vstack([unscaled.geometry_of(Vertices(mesh)) for mesh in meshes[:_MEASURED]])
        return replace(unscaled, centres=channels.mean(axis=0), scales=channels.std(axis=0).clip(_FAINTEST))

    @property
    def spacing(self) -> float:
        """The usual distance between the nodes of the finest shared level."""
        return float(np.median(self.background.spacing))

    def on(self, mesh: fem.Mesh | None) -> Domain:
        assert mesh is not None
        return _Joined(self, Vertices(mesh))

    def geometry_of(self, vertices: Vertices) -> np.ndarray:
        """The channels that say where each vertex lies in its shape."""
        mesh = vertices.mesh
        boundaries = [_required(mesh, "boundary", mesh.boundaries, name) for name in self.boundaries]
        regions = [_required(mesh, "region", mesh.regions, name) for name in self.regions]
        for name in self.optional_regions:
            cells = group(mesh, mesh.regions, name)
            regions.append(np.zeros(0, int) if cells is None else cells)
        channels = geometry(vertices, self.spacing, self.size, boundaries, regions)
        return (channels - self.centres) / self.scales


class _Joined(Domain):
    """One mesh above the shared levels."""

    def __init__(self, shared: SharedLevels, vertices: Vertices) -> None:
        self.levels, self._order = shared.background.levels_of(vertices)
        self.geometry = shared.geometry_of(vertices)[self._order].astype(np.float32)
        self._mesh = vertices.mesh
        self._volumes = vertices.volumes
        self._slopes = vertices.slopes
        self._spacing = shared.spacing

    def _field_filters(self, field: Variable) -> list[sparse.csr_array]:
        values = sparse.eye_array(self.nodes, format="csr") if field.degree else _cells_to_vertices(self._mesh)
        slopes = [self._spacing * slope @ values for slope in self._slopes]
        return [matrix[self._order] for matrix in (values, *slopes)]

    def covers(self, field: Variable) -> bool:
        return True

    def readout(self, output: Variable) -> sparse.csr_array:
        if not output.is_field:
            return sparse.csr_array(self._volumes[None, self._order] / self._volumes.sum())
        node_of_vertex = np.argsort(self._order)
        if output.degree:
            return picking(node_of_vertex, self.nodes)
        cells = self._mesh.cells
        corners = cells.shape[1]
        weights = np.full(cells.size, 1 / corners)
        starts = corners * np.arange(len(cells) + 1)
        return sparse.csr_array((weights, node_of_vertex[cells].ravel(), starts), (len(cells), self.nodes))


def _cells_to_vertices(mesh: fem.Mesh) -> sparse.csr_array:
    """The mean of the cells around each vertex, by their measures."""
    vertices = mesh.cells.ravel()
    cells = np.repeat(np.arange(len(mesh.cells)), mesh.cells.shape[1])
    weights = mesh.cell_measures[cells]
    weights /= np.bincount(vertices, weights)[vertices]
    return sparse.csr_array((weights, (vertices, cells)), (len(mesh.points), len(mesh.cells)))


def _boundaries(meshes: Sequence[fem.Mesh]) -> list[str]:
    """The named boundaries that every mesh has."""
    names = [name for name in meshes[0].boundaries if all(len(mesh.boundaries.get(name, ())) for mesh in meshes)]
    return names if len(names) <= _MOST_GROUPS else []


def _regions(meshes: Sequence[fem.Mesh]) -> tuple[list[str], list[str]]:
    """The regions that every mesh has, and those that some have. One that is always the whole mesh tells nothing."""
    everywhere = []
    somewhere = []
    for name in sorted({name for mesh in meshes for name in mesh.regions}):
        shares = [len(mesh.regions.get(name, ())) / len(mesh.cells) for mesh in meshes]
        if 0 < min(shares) < 1:
            everywhere.append(name)
        elif min(shares) == 0 < max(shares):
            somewhere.append(name)
    if len(everywhere) + len(somewhere) > _MOST_GROUPS:
        return [], []
    return everywhere, somewhere


def _required(mesh: fem.Mesh, kind: str, groups: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    found = group(mesh, groups, name)
    if found is None or not len(found):
        raise ValueError(
            f"The mesh has no {kind} named {name!r}, which every training mesh had; it has {list(groups)}. "
            "Name its groups as for training."
        )
    return found
