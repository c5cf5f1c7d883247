"""Samples as a regression sees them: on one mesh, with the shape among the inputs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import fem
from fem.dataset import is_named, with_outputs
from fem.morph.faults import Fault
from fem.output import Output
from fem.samples import Sample, Samples, Shapes, Variable
from fem.shapes import kind_of, with_points
from keras_minn.networks.geometry import Geometry
from keras_minn.networks.table import Measured, Morphed, Moved, OnReference, Table, all_measures, on_sites

_LEAST_VARIATION = 1e-4  # of the shape's size


@dataclass(frozen=True, eq=False)
class Shaping:
    """What is known of shapes that vary. On one mesh that is nothing.

    Attributes:
        morphed: the table of shapes that are each meshed anew, unless a `fault` keeps them from being morphed.
        geometry: the shape from the inputs, if they explain it.
        points_error: how far the predicted shapes lie from the true ones, over their size; None if none were predicted.
        table: the one that the model starts from.
        tuned: the designs of the geometry's regressions, with which they learn further runs.
    """

    morphed: Morphed | None = None
    fault: Fault | None = None
    geometry: Geometry | None = None
    points_error: float | None = None
    table: Table | None = None
    tuned: Sequence[Mapping[str, Any] | None] = ()

    @property
    def fault_reason(self) -> str:
        return self.fault.reason if self.fault else "no morph was made"


def table_of(samples: Samples) -> Table:
    """The table that a model of these samples starts from."""
    if samples.shapes is Shapes.ONE:
        return Table(samples.inputs)
    kind = kind_of(samples.meshes[0])
    if samples.shapes is Shapes.MOVED:
        return Moved(samples.inputs, kind, _reference_mesh(samples))
    return Measured(samples.inputs, kind, chosen=_varying_measures(samples))


def tabled(samples: Samples, table: Table) -> Samples:
    """The samples with a row of the table as their inputs. The table must hold all their outputs."""
    return _Tabled(samples, table) if isinstance(table, Measured) else samples


def on_table(data: fem.Dataset, like: fem.Dataset) -> fem.Dataset:
    """The outputs of `data`, with inputs of one width that describe the shape as a model of `like` would."""
    table = table_of(like.samples)
    if not table.shapes_vary:
        return data
    samples = tabled(data.samples.only(()), table)
    blocks = [np.array([values.ravel() for values in each]) for each in zip(*(s.inputs for s in samples), strict=True)]
    spaces = [None if variable.has_steps else variable.space for variable in samples.inputs]
    inputs_alone = fem.Dataset(blocks, {"none": np.zeros(len(data))}, spaces, {"none": None})
    return with_outputs(inputs_alone, data.output_parts, is_named(data))


def on_reference(data: fem.Dataset, table: OnReference) -> fem.Dataset:
    """Samples whose plain inputs explain their shapes, with their fields carried to the one reference mesh."""
    samples = tabled(data.samples, table)
    rows = zip(*(sample.outputs for sample in samples), strict=True)
    outputs = []
    for part, variable, values in zip(data.output_parts, samples.outputs, rows, strict=True):
        shape = (len(data), -1) if part.times is None else (len(data), variable.steps, -1)
        times = None if part.times is None else samples.times
        outputs.append(Output(part.name, variable.space, np.reshape(values, shape), times))
    inputs_alone = fem.Dataset(data.inputs, {"none": np.zeros(len(data))}, None, {"none": None})
    return with_outputs(inputs_alone, outputs, is_named(data))


class _Tabled(Samples):
    def __init__(self, source: Samples, table: Measured) -> None:
        self._source = source
        self._table = table
        self._mesh = table.reference if isinstance(table, OnReference) else None
        self._kept = [k for k, variable in enumerate(source.inputs) if table.holds(variable)]
        shape = Variable("shape", table.shape(source.meshes[0]).shape[1], 1 if self._mesh else None)
        inputs = [self._fixed(variable) for variable in (*(source.inputs[k] for k in self._kept), shape)]
        outputs = [self._fixed(variable) for variable in source.outputs]
        super().__init__(inputs, outputs, [self._mesh] * len(source), source.times)
        self._shapes: dict[int, np.ndarray] = {}

    def __getitem__(self, index: int) -> Sample:
        sample = self._source[index]
        mesh = self._source.meshes[index]
        if index not in self._shapes:
            self._shapes[index] = self._table.shape(mesh)[None]

        def on_table(variable: Variable, values: np.ndarray) -> np.ndarray:
            return on_sites(self._table.from_shape(variable, mesh), values)

        inputs = [on_table(self._source.inputs[k], sample.inputs[k]) for k in self._kept]
        outputs = map(on_table, self._source.outputs, sample.outputs)
        return Sample(self._mesh, sample.times, (*inputs, self._shapes[index]), tuple(outputs))

    def _fixed(self, variable: Variable) -> Variable:
        return replace(variable, space=variable.space_on(self._mesh))


def _varying_measures(samples: Samples) -> list[int]:
    """The size, and the other measures that vary. Scaled up, the rounding in any other would rule a prediction."""
    values = np.array([all_measures(mesh) for mesh in samples.meshes])
    units = np.full(values.shape[1], values[:, 0].mean())
    units[-3] = 1  # the count of boundaries
    units[-2:] = values[:, -2:].mean(axis=0)
    varies = np.ptp(values, axis=0) > _LEAST_VARIATION * units
    varies[0] = True
    varies[-1] &= not np.array_equal(values[:, -1], values[:, -2])
    return np.flatnonzero(varies).tolist()


def _reference_mesh(samples: Samples) -> fem.Mesh:
    """The mean shape or, if that has flat cells, the sample nearest to it."""
    first = samples.meshes[0]
    mean = np.mean([mesh.points for mesh in samples.meshes], axis=0)
    with suppress(ValueError):
        return with_points(first, mean)
    return min(samples.meshes, key=lambda mesh: np.abs(mesh.points - mean).sum())
