"""Surrogates of shapes that vary: their samples as a plain dataset, and prediction on a new mesh."""

from __future__ import annotations

import os
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

import fem
from fem.dataset import is_named, parts_on, with_outputs
from fem.output import Output
from fem.shapes import kind_of, space_on, stacked
from keras_minn.native.predictor import Predictor
from keras_minn.networks.shapes import Kind, Remeshed, ShapeModel, table
from keras_minn.surrogate.surrogate import Surrogate, by_name, checked_inputs, pair

if TYPE_CHECKING:
    import keras

_TIMED_SHAPES = 5


class ShapeSurrogate(Surrogate):
    """It makes an ordinary `Surrogate` for each mesh. `unusual` gives warnings for some inputs on a mesh."""

    def __init__(self, model: ShapeModel, unusual: Callable[[np.ndarray, fem.Mesh], list[str]] | None = None) -> None:
        self.times = self._span = None
        self.model, self._unusual = model, unusual
        self._on_table = model.on_table and Predictor(model.on_table)
        self._last: tuple[fem.Mesh, Surrogate] | None = None

    def predict(self, inputs: Any, *, times: Any = None, mesh: Any = None) -> Any:
        if isinstance(mesh, list | tuple | np.ndarray):
            return self._each(inputs, mesh, times)
        mesh = _checked_mesh(mesh)
        if not (last := self._last) or last[0] is not mesh:
            last = self._last = mesh, self._on(mesh)
        if inputs is None and self.model.inputs:
            raise ValueError(
                "This surrogate takes inputs beside the shape, and they are None. Give them as for training."
            )
        rows = checked_inputs(np.zeros((1, 0)) if inputs is None else inputs, last[1]._width)
        outputs = last[1].predict(rows, times=times)
        for sentence in self._unusual(rows, mesh) if self._unusual else ():
            warnings.warn(sentence, stacklevel=2)
        return outputs

    __call__ = predict

    def to_keras(self, mesh: Any = None) -> keras.Model:
        from keras_minn.layers.from_graph import keras_model

        last = self.model.on(_checked_mesh(mesh))
        return pair(keras_model(last), Predictor(last))

    def _on(self, mesh: fem.Mesh) -> Surrogate:
        width, predictor = sum(kind.width(mesh) for kind in self.model.inputs), self._on_table
        if not predictor:
            return Surrogate(Predictor(self.model.on(mesh), fold=False), width, self.to_keras)
        self.model.check(mesh)
        columns, numbers = table(self.model.inputs, mesh, self.model.reference)
        return Surrogate(
            lambda x: predictor(np.hstack([x[:, columns], np.tile(numbers, (len(x), 1))])), width, self.to_keras
        )

    def _each(self, inputs: Any, meshes: Any, times: Any) -> Any:
        """A row of inputs for each mesh."""
        rows = [None] * len(meshes) if inputs is None else inputs
        if len(rows) != len(meshes) or not len(meshes):
            raise ValueError(f"Expected a row of inputs for each of the {len(meshes)} meshes; received {len(rows)}.")
        rows = [row if row is None else np.atleast_1d(row)[None] for row in rows]
        found = [by_name(self.predict(row, times=times, mesh=mesh)) for row, mesh in zip(rows, meshes, strict=True)]
        named = {name: stacked([each[name][0] for each in found]) for name in found[0]}
        return named.get(None, named)


def reference_mesh(data: fem.Dataset) -> fem.Mesh | None:
    """The mean shape, if all have the same cells; the sample nearest to it, if that has none that are flat."""
    if not data.same_cells:
        return None
    first, mean = data.meshes[0], np.mean([mesh.points for mesh in data.meshes], axis=0)
    with suppress(ValueError):
        return fem.Mesh(mean, first.cells, cell_type=first.cell_type)
    return min(data.meshes, key=lambda mesh: np.abs(mesh.points - mean).sum())


def on_table(data: fem.Dataset, reference: fem.Mesh | None) -> fem.Dataset:
    """A plain dataset from the `table` of a `ShapeModel`. With no reference mesh, its outputs are only the numbers."""
    kinds, rows = _input_kinds(data), []
    for row, mesh in zip(data.inputs, data.meshes, strict=True):
        columns, numbers = table(kinds, mesh, reference)
        rows.append(np.r_[row[columns], numbers])
    x = np.array(rows)
    spaces: list[Any] = [None]
    if reference:
        parts = parts_on(data.input_parts, reference)
        spaces = [*(part.space for part in parts), fem.FESpace(reference, 1, reference.points.shape[1])]
        blocks = np.split(x, [part.columns.stop for part in parts], axis=1)
    plain = fem.Dataset(blocks if reference else [x], {"none": np.zeros(len(x))}, spaces, {"none": None})
    outputs = [Output(y.name, reference and space_on(y.space, reference), y.values) for y in data.output_parts]
    return with_outputs(plain, outputs, is_named(data))


def shape_model(data: fem.Dataset, outputs: dict[int, Any], reference: fem.Mesh | None) -> ShapeModel:
    """From what gives each output: an operation on the table, or the one network that gives several."""
    names: Sequence[str | None] = [each.name for each in data.output_parts] if is_named(data) else [None]
    network = next((each for each in outputs.values() if isinstance(each, Remeshed)), None)
    operations = [None if outputs[k] is network else outputs[k] for k in range(len(names))]
    return ShapeModel(kind_of(data.meshes[0]), _input_kinds(data), names, operations, network, reference)


def shapes_a_second(surrogate: ShapeSurrogate, data: fem.Dataset) -> float:
    """Each on a mesh that it has not prepared. The first call may have to compile."""
    seconds = []
    for row, mesh in zip(data.inputs[:_TIMED_SHAPES], data.meshes, strict=False):
        started = time.perf_counter()
        surrogate.predict(row, mesh=mesh)
        seconds.append(time.perf_counter() - started)
    return 1 / statistics.median(seconds)


def _input_kinds(data: fem.Dataset) -> list[Kind]:
    return [Kind.of(part.space, part.columns.stop - part.columns.start) for part in data.input_parts]


def _checked_mesh(mesh: Any) -> fem.Mesh:
    if isinstance(mesh, str | os.PathLike):
        return fem.Mesh.read(mesh)
    if not isinstance(mesh, fem.Mesh):
        raise ValueError(
            "This surrogate was trained on shapes that vary, so it needs the mesh to predict on: pass mesh= a fem.Mesh "
            f"or a mesh file (--mesh on the command line). Received: {type(mesh).__name__}."
        )
    return mesh
