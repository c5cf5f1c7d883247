"""Samples as a regression sees them: on one mesh, with the shape among the inputs."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

import fem
from fem.dataset import is_named, with_outputs
from fem.samples import Sample, Samples, Shapes, Variable
from fem.shapes import kind_of
from keras_minn.networks.table import Measured, Moved, Table


def table_of(samples: Samples) -> Table:
    """The table that a model of these samples starts from."""
    if samples.shapes is Shapes.ONE:
        return Table(samples.inputs)
    kind = kind_of(samples.meshes[0])
    if samples.shapes is Shapes.MOVED:
        return Moved(samples.inputs, kind, _reference_mesh(samples))
    return Measured(samples.inputs, kind)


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
    spaces = [variable.space for variable in samples.inputs]
    inputs_alone = fem.Dataset(blocks, {"none": np.zeros(len(data))}, spaces, {"none": None})
    return with_outputs(inputs_alone, data.output_parts, is_named(data))


class _Tabled(Samples):
    def __init__(self, source: Samples, table: Measured) -> None:
        self._source = source
        self._table = table
        self._mesh = table.reference if isinstance(table, Moved) else None
        self._kept = [k for k, variable in enumerate(source.inputs) if table.holds(variable)]
        shape = Variable("shape", table.shape(source.meshes[0]).shape[1], 1 if self._mesh else None)
        inputs = [self._fixed(variable) for variable in (*(source.inputs[k] for k in self._kept), shape)]
        outputs = [self._fixed(variable) for variable in source.outputs]
        super().__init__(inputs, outputs, [self._mesh] * len(source), source.times)
        self._shapes: dict[int, np.ndarray] = {}

    def __getitem__(self, index: int) -> Sample:
        sample = self._source[index]
        if index not in self._shapes:
            self._shapes[index] = self._table.shape(self._source.meshes[index])[None]
        inputs = *(sample.inputs[k] for k in self._kept), self._shapes[index]
        return Sample(self._mesh, sample.times, inputs, sample.outputs)

    def _fixed(self, variable: Variable) -> Variable:
        return replace(variable, space=variable.space_on(self._mesh))


def _reference_mesh(samples: Samples) -> fem.Mesh:
    """The mean shape or, if that has flat cells, the sample nearest to it."""
    first = samples.meshes[0]
    mean = np.mean([mesh.points for mesh in samples.meshes], axis=0)
    with suppress(ValueError):
        return fem.Mesh(mean, first.cells, cell_type=first.cell_type)
    return min(samples.meshes, key=lambda mesh: np.abs(mesh.points - mean).sum())
