"""Models of shapes that vary. Given a mesh, each makes the ordinary graph that predicts on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

import fem
from fem.shapes import group, have_same_cells, kind_of, measures
from fem.vertices import Vertices
from keras_minn.domain.background import Background
from keras_minn.domain.geometry import geometry
from keras_minn.domain.levels import Levels
from keras_minn.networks import graph
from keras_minn.networks.network import UNet, Weights

_WITH_SLOPES = 12  # so many components of an input field come with their slopes


@dataclass(frozen=True)
class Kind:
    """An input or an output: so many `components` at each vertex (`degree` 1) or cell (0), or plain numbers (None)."""

    degree: int | None
    components: int

    @classmethod
    def of(cls, space: Any, width: int) -> "Kind":
        return cls(space.degree, space.components) if space else cls(None, width)

    def width(self, mesh: fem.Mesh) -> int:
        return self.components * (1 if self.degree is None else len(mesh.points if self.degree else mesh.cells))


@dataclass(frozen=True, eq=False)
class Placed:
    """One mesh as a network sees it. Its channels are `inputs @ matrix + offset`, node after node.

    `readout` gives the outputs from the network's own, side by side.
    """

    levels: Levels
    matrix: sparse.csc_array
    offset: np.ndarray
    readout: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Frame:
    """What all shapes of a family share, beside the weights.

    Attributes:
        size: the usual length of a shape.
        boundaries: the named ones that every mesh has.
        floors: for each component of the inputs, positive if it enters by its logarithm.
        centres, scales: of the channels that the network is given.
        means, deviations: of the components of the outputs.
        regions, optional_regions: the named ones that every mesh has, and that only some have.
    """

    background: Background
    size: float
    boundaries: Sequence[str]
    inputs: Sequence[Kind]
    outputs: Sequence[Kind]
    floors: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    regions: Sequence[str] = ()
    optional_regions: Sequence[str] = ()

    def place(self, vertices: Vertices) -> Placed:
        mesh, count = vertices.mesh, len(vertices.points)
        boundaries = [_required(mesh, "boundary", mesh.boundaries, name) for name in self.boundaries]
        regions = [_required(mesh, "region", mesh.regions, name) for name in self.regions]
        optional = (group(mesh, mesh.regions, name) for name in self.optional_regions)
        regions += [np.zeros(0, int) if cells is None else cells for cells in optional]
        (levels, order), spacing = self.background.levels_of(vertices), float(np.median(self.background.spacing))
        static = geometry(vertices, spacing, self.size, boundaries, regions)[order]
        channels, start = [], 0
        for kind in self.inputs:
            values = _to_vertices(vertices, kind.degree)
            slopes = [spacing * each for each in vertices.slopes] if kind.degree is not None else []
            for each in (values, *(slope @ values for slope in slopes if kind.components <= _WITH_SLOPES)):
                own = sparse.coo_array(each[order])
                channels += [(own.data, own.row, start + kind.components * own.col + k) for k in range(kind.components)]
            start += kind.width(mesh)
        width = len(channels) + static.shape[1]
        centres, scales = (np.broadcast_to(each, width) for each in (self.centres, self.scales))
        entries = [(data / scales[k], source, width * node + k) for k, (data, node, source) in enumerate(channels)]
        offset = (np.hstack([np.zeros((count, len(channels))), static]) - centres) / scales
        matrix = sparse.csc_array(_assembled(entries, (start, offset.size)))
        return Placed(levels, matrix, offset.astype(np.float32), self._readout(vertices, order))

    def column_floors(self, mesh: fem.Mesh) -> np.ndarray:
        return _by_column(self.floors, self.inputs, mesh)

    def describe(self, mesh: fem.Mesh, members: Sequence[tuple[UNet, Weights, float]]) -> graph.Operation:
        """The outputs on this mesh, side by side, from a weighted sum of networks."""
        floors, means = self.column_floors(mesh), _by_column(self.means, self.outputs, mesh)
        x: graph.Operation = graph.inputs(len(floors))
        if not members:
            return graph.constant(x, means)
        placed, x = self.place(Vertices(mesh)), graph.Logarithm((x,), floors) if floors.any() else x
        offset = placed.offset.ravel()
        channels = graph.Affine((x,), placed.matrix, offset) if x.width else graph.constant(x, offset)
        networks = tuple(graph.Apply((channels,), network, weights, placed.levels) for network, weights, _ in members)
        total = graph.Sum(networks, np.array([share for *_, share in members]))
        scaled = sparse.diags_array(_by_column(self.deviations, self.outputs, mesh)) @ placed.readout
        return graph.Affine((total,), sparse.csc_array(scaled.T), means)

    def _readout(self, vertices: Vertices, order: np.ndarray) -> sparse.csr_array:
        """A cell gets the mean of its vertices, and a number the mean over the whole shape."""
        mesh, places, width = vertices.mesh, np.argsort(order), sum(kind.components for kind in self.outputs)
        entries, start, channel = [], 0, 0
        for kind in self.outputs:
            if kind.degree is None:
                nodes, weights = places[None], vertices.volumes / vertices.volumes.sum()
            else:
                nodes = places[:, None] if kind.degree else places[mesh.cells]
                weights = np.full(nodes.shape[1], 1 / nodes.shape[1])
            rows = start + kind.components * np.repeat(np.arange(len(nodes)), nodes.shape[1])
            for k in range(kind.components):
                entries.append((np.tile(weights, len(nodes)), rows + k, width * nodes.ravel() + channel + k))
            start, channel = start + kind.width(mesh), channel + kind.components
        return sparse.csr_array(_assembled(entries, (start, width * len(order))))


@dataclass(frozen=True, eq=False)
class Remeshed:
    """Networks that run on each mesh's own nodes: their descriptions, their weights and their shares in the sum."""

    frame: Frame
    members: Sequence[tuple[UNet, Weights, float]]


@dataclass(frozen=True, eq=False)
class ShapeModel:
    """A whole surrogate of shapes. Each output is given by an operation, or by a network on the mesh itself.

    The operations start from a `table` of the inputs. With a `reference` mesh, whose cells all shapes have, that is the
    inputs and the points' displacement. Otherwise it is the parameters and the shape's `measures`.

    Attributes:
        kind: of the meshes, in words.
        names: of the outputs, or None for a lone one.
        operations: for each output; None for those of the `network`, which gives them in their order.
    """

    kind: str
    inputs: Sequence[Kind]
    names: Sequence[str | None]
    operations: Sequence[graph.Operation | None]
    network: Remeshed | None
    reference: fem.Mesh | None

    def check(self, mesh: fem.Mesh) -> None:
        if kind_of(mesh) != self.kind:
            raise ValueError(f"The mesh is {kind_of(mesh)}, but each training mesh was {self.kind}. Give such a mesh.")
        if self.reference and not have_same_cells([self.reference, mesh]):
            raise ValueError(
                f"All training meshes had the same {len(self.reference.cells):,} cells, with only their points moved, "
                f"and this one has {len(mesh.cells):,} that are not those. Move the points of a training mesh, or "
                "train on shapes that are each meshed anew."
            )

    def on(self, mesh: fem.Mesh) -> graph.Operation:
        self.check(mesh)
        x, outputs = graph.inputs(sum(kind.width(mesh) for kind in self.inputs)), list(self.operations)
        if any(outputs):
            columns, numbers = table(self.inputs, mesh, self.reference)
            start = graph.joined(*[graph.columns(x, columns)] * bool(len(columns)), graph.constant(x, numbers))
            known = iter(graph.restarted([each for each in outputs if each], start))
            outputs = [each and next(known) for each in outputs]
        if self.network:
            whole, start_at = self.network.frame.describe(mesh, self.network.members), 0
            for kind in self.network.frame.outputs:
                own = np.arange(start_at, start_at := start_at + kind.width(mesh))
                outputs[outputs.index(None)] = whole if len(own) == whole.width else graph.columns(whole, own)
        return graph.named(self.names, [each for each in outputs if each])

    def weights(self) -> list[Weights]:
        """Of all its networks."""
        inner = [each.weights for last in self.operations if last for each in graph.networks_of(last)]
        return inner + [weights for _, weights, _ in (self.network.members if self.network else ())]

    @cached_property
    def on_table(self) -> graph.Operation | None:
        """The whole model as one graph from the `table`, if it needs no network on the mesh."""
        return None if self.network else graph.named(self.names, [each for each in self.operations if each])


def table(inputs: Sequence[Kind], mesh: fem.Mesh, reference: fem.Mesh | None) -> tuple[np.ndarray, np.ndarray]:
    """What the operations of a `ShapeModel` start from: these columns of the inputs, and then these numbers."""
    plain = [np.full(kind.width(mesh), bool(reference) or kind.degree is None) for kind in inputs]
    numbers = (mesh.points - reference.points).ravel() if reference else [*measures(mesh).values()]
    return np.flatnonzero(np.concatenate([[], *plain])), np.asarray(numbers)


def _required(mesh: fem.Mesh, kind: str, groups: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    if (found := group(mesh, groups, name)) is None or not len(found):
        raise ValueError(
            f"The mesh has no {kind} named {name!r}, which every training mesh had; it has {list(groups)}. "
            "Name its groups as for training."
        )
    return found


def _to_vertices(vertices: Vertices, degree: int | None) -> sparse.csr_array:
    """From one component of an input to its value at each vertex."""
    count, cells = len(vertices.points), vertices.mesh.cells
    if degree is None:
        return sparse.csr_array((np.ones(count), np.zeros(count, int), np.arange(count + 1)), (count, 1))
    if degree:
        return sparse.eye_array(count, format="csr")
    weights = np.repeat(vertices.mesh.cell_measures, cells.shape[1])
    weights /= np.bincount(cells.ravel(), weights)[cells.ravel()]
    return sparse.csr_array((weights, (cells.ravel(), np.arange(cells.size) // cells.shape[1])), (count, len(cells)))


def _by_column(values: np.ndarray, kinds: Sequence[Kind], mesh: fem.Mesh) -> np.ndarray:
    """From a value for each component of each kind, to one for each of their columns."""
    own = np.split(values, np.cumsum([kind.components for kind in kinds], dtype=int))
    return np.concatenate([[], *(np.tile(own[k], each.width(mesh) // each.components) for k, each in enumerate(kinds))])


def _assembled(entries: Sequence[tuple[np.ndarray, ...]], shape: tuple[int, int]) -> sparse.coo_array:
    data, rows, columns = (np.concatenate(each) for each in zip(*entries or [(np.zeros(0, int),) * 3], strict=True))
    return sparse.coo_array((data.astype(np.float32), (rows.astype(np.int32), columns.astype(np.int32))), shape)
