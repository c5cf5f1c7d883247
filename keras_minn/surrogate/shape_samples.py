"""Samples that are each meshed anew, made ready for one network to run on all of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

import fem
from fem.dataset import parts_on
from fem.shapes import scalar_mass
from fem.vertices import Vertices
from keras_minn.domain.background import Background
from keras_minn.networks import graph
from keras_minn.networks.shapes import Frame, Kind, Remeshed
from keras_minn.networks.storage import frame_from_plain, to_plain
from keras_minn.surrogate.samples import Plan, Samples

_MEASURED = 40  # samples, which give the means and scales
_MOST_GROUPS = 12  # boundaries, and as many regions; a file with more has numbered its faces, not named them
_WIDE = 30.0  # the largest value of a positive input over the least, beyond which it enters by its logarithm
_FAINTEST = 0.01  # of a channel of the geometry; one that varies less is mostly the mesh's own noise
_PREPARING = 1e-3, 1e-5  # nominal seconds to join a new mesh to the network, and for each of its nodes


class ShapeSamples(Samples):
    """All outputs lie side by side in a row of `y`, each in units of its deviation. Rows differ in length.

    A sample's error is the root mean square of its outputs' relative errors. Predictions are padded to one length.

    Attributes:
        levels, channels, readouts, masses: for each sample. `masses` measure its relative error.
    """

    def __init__(self, data: fem.Dataset, seed: int, plan: Plan) -> None:
        self._split(len(data), seed, plan)
        self.frame = frame_from_plain(plan.frame) if plan.frame else _frame(data.take(self.rows[: self.count]))
        self.plan, self.steps, self.times = replace(plan, frame=to_plain(self.frame)), 1, None
        self._mesh, self.raw_inputs = data.meshes[self.rows[0]], data.inputs[self.rows[0]][None]
        self.fixed, self.overhead = np.zeros(0, int), _PREPARING[0] + _PREPARING[1] * len(self._mesh.points)
        self.levels, self.channels, self.readouts, self.masses, targets = [], [], [], [], []
        edges = np.cumsum([kind.components for kind in self.frame.outputs])[:-1]
        statistics = [*zip(np.split(self.frame.means, edges), np.split(self.frame.deviations, edges), strict=True)]
        for row in self.rows:
            mesh, values, masses = data.meshes[row], [], []
            placed = self.frame.place(Vertices(mesh))
            self.levels.append(placed.levels)
            self.channels.append(_channels(self.frame, placed, mesh, data.inputs[row]))
            self.readouts.append(placed.readout)
            for output, (mean, deviation) in zip(data.output_parts, statistics, strict=True):
                values.append(((output.values[row].reshape(-1, len(mean)) - mean) / deviation).ravel())
                mass = scalar_mass(mesh, output.space.degree) if output.space else sparse.eye_array(1)
                weights = (deviation / output.sizes[row]) ** 2 / len(statistics)
                masses.append(sparse.kron(mass, sparse.diags_array(weights), "csr"))
            targets.append(np.concatenate(values, dtype=np.float32))
            self.masses.append(sparse.block_diag(masses, "csr", np.float32))
        self.y = np.fromiter(targets, object, len(targets))
        self.programs: dict[Any, dict[int, tuple]] = {}  # by network and sample; an ensemble's members share them
        self.width = max(map(len, self.y))

    def model(self, shares: dict[graph.Operation, float]) -> Remeshed:
        networks = [(each, share) for each, share in shares.items() if isinstance(each, graph.Apply)]
        members: list[Any] = [(each.network, each.weights, share) for each, share in networks]
        return Remeshed(self.frame, members)

    def raw_graph(self, shares: dict[graph.Operation, float]) -> graph.Operation:
        """On the first mesh."""
        return self.frame.describe(self._mesh, self.model(shares).members)

    def gram(self, row: int, predictions: list[np.ndarray]) -> np.ndarray:
        residuals = np.array([each[: len(self.y[row])] - self.y[row] for each in predictions], np.float64)
        return residuals @ (self.masses[row] @ residuals.T)

    def errors(self, predictions: np.ndarray, first: int | None = None) -> np.ndarray:
        rows = range(self.count if first is None else first, len(self))
        with np.errstate(all="ignore"):
            squares = [self.gram(row, [each]).item() for row, each in zip(rows, predictions, strict=False)]
            return np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)


def _channels(frame: Frame, placed: Any, mesh: fem.Mesh, inputs: np.ndarray) -> np.ndarray:
    floors = frame.column_floors(mesh)
    x = np.log(np.maximum(inputs, floors), out=inputs.astype(np.float64), where=floors > 0)
    return (placed.offset + (placed.matrix.T @ x).reshape(placed.offset.shape)).astype(np.float32)


def _regions(meshes: Sequence[fem.Mesh]) -> tuple[list[str], list[str]]:
    """Those that every mesh has, and those that some have. One that is always the whole mesh tells nothing."""
    names = sorted({name for mesh in meshes for name in mesh.regions})
    shares = {name: [len(mesh.regions.get(name, ())) / len(mesh.cells) for mesh in meshes] for name in names}
    names = [name for name in names if min(shares[name]) < 1 and max(shares[name]) > 0]
    names = names if len(names) <= _MOST_GROUPS else []
    return [name for name in names if min(shares[name])], [name for name in names if not min(shares[name])]


def _frame(train: fem.Dataset) -> Frame:
    meshes, some = train.meshes, range(min(len(train), _MEASURED))
    inputs = [Kind.of(part.space, part.columns.stop - part.columns.start) for part in train.input_parts]
    outputs = [Kind.of(output.space, output.dim) for output in train.output_parts]
    names = [name for name in meshes[0].boundaries if all(len(mesh.boundaries.get(name, ())) for mesh in meshes)]
    size = float(np.median([np.ptp(mesh.points, axis=0).max() for mesh in meshes]))

    given = [
        [row[part.columns] for part in parts_on(train.input_parts, m)]
        for row, m in zip(train.inputs, meshes, strict=True)
    ]
    floors = [np.zeros(0)]
    for kind, rows in zip(inputs, zip(*given, strict=True), strict=True):
        values = np.concatenate(rows).reshape(-1, kind.components)
        low = values.min(axis=0)
        floors.append(np.where((low > 1e-30) & (values.max(axis=0) > _WIDE * low), 1e-3 * low, 0))

    found = [
        np.concatenate(each.values).reshape(-1, kind.components)
        for each, kind in zip(train.output_parts, outputs, strict=True)
    ]
    means = np.concatenate([each.mean(axis=0, dtype=np.float64) for each in found])
    deviations = np.concatenate([each.std(axis=0, dtype=np.float64) for each in found])
    deviations = np.where(deviations > 0, deviations, 1e-6 * np.abs(means) + 1e-20)
    named = names if len(names) <= _MOST_GROUPS else []
    plain = np.zeros(1), np.ones(1)
    frame = Frame(
        Background.of(meshes),
        size,
        named,
        inputs,
        outputs,
        np.concatenate(floors),
        *plain,
        means,
        deviations,
        *_regions(meshes),
    )

    placed = [frame.place(Vertices(meshes[k])) for k in some]
    channels = np.vstack([_channels(frame, placed[k], meshes[k], train.inputs[k]) for k in some], dtype=np.float64)
    centres, scales = channels.mean(axis=0), channels.std(axis=0)
    static = ~np.diff(placed[0].matrix.indptr).reshape(placed[0].offset.shape).any(axis=0)
    scales = np.where(
        static, scales.clip(_FAINTEST), np.where(scales > 1e-6 * np.abs(centres), scales, np.abs(centres))
    )
    return replace(frame, centres=centres, scales=np.where(scales > 0, scales, 1))
