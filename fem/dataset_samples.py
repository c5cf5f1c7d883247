"""A dataset's arrays as a source of samples."""

from typing import Any

import numpy as np

from fem.dataset_contents import Contents, InputPart
from fem.mesh import Mesh
from fem.output import Output
from fem.samples import Sample, Samples, Shapes, Variable, columns_of
from fem.times import common_grid, share_steps


class DatasetSamples(Samples):
    """Its samples are views of the dataset's arrays. Only runs with steps of their own are copied, to one grid."""

    def __init__(self, contents: Contents) -> None:
        times = contents.times
        grid = None if times is None else common_grid(times)
        outputs = contents.output_parts
        if times is not None and not share_steps(times):
            outputs = tuple(output.on(grid) for output in outputs)
        shapes = _shapes(contents)
        super().__init__(
            inputs=[_input_variable(part, shapes) for part in contents.input_parts],
            outputs=[_output_variable(output, grid, shapes) for output in outputs],
            meshes=[_one_mesh(contents)] * len(contents.inputs) if contents.meshes is None else contents.meshes,
            times=grid,
            shapes=shapes,
        )
        self._input_rows = contents.inputs
        self._output_values = [output.values for output in outputs]
        self._steps_reached = np.max([output.known.sum(axis=1) for output in outputs], axis=0)

    def __getitem__(self, index: int) -> Sample:
        mesh = self.meshes[index]
        row = self._input_rows[index]
        inputs = []
        for variable, columns in zip(self.inputs, columns_of(self.inputs, mesh), strict=True):
            inputs.append(row[columns].reshape(variable.steps, -1, variable.components))
        outputs = []
        for variable, values in zip(self.outputs, self._output_values, strict=True):
            # A part of a dataset keeps the padding of longer runs that it no longer holds.
            steps = np.atleast_2d(values[index])[: variable.steps]
            outputs.append(steps.reshape(variable.steps, -1, variable.components))
        times = None if self.times is None else self.times[: self._steps_reached[index]]
        return Sample(mesh, times, tuple(inputs), tuple(outputs))


def _shapes(contents: Contents) -> Shapes:
    if contents.meshes is None:
        return Shapes.ONE
    return Shapes.MOVED if contents.same_cells else Shapes.REMESHED


def _one_mesh(contents: Contents) -> Mesh | None:
    """The mesh of the first output field, or else that of the first input field."""
    spaces = [output.space for output in contents.output_parts] + [part.space for part in contents.input_parts]
    return next((space.mesh for space in spaces if hasattr(space, "mesh")), None)


def _input_variable(part: InputPart, shapes: Shapes) -> Variable:
    if part.space is not None:
        return _field(part.name, part.space, part.steps, shapes)
    if part.loads:
        return Variable(part.name, part.loads, steps=part.steps)
    return Variable(part.name, part.width)


def _output_variable(output: Output, grid: np.ndarray | None, shapes: Shapes) -> Variable:
    steps = 1 if output.times is None or grid is None else len(grid)
    if output.space is None:
        return Variable(output.name, output.dim, steps=steps)
    return _field(output.name, output.space, steps, shapes)


def _field(name: str, space: Any, steps: int, shapes: Shapes) -> Variable:
    if shapes is Shapes.ONE:
        return Variable.in_space(name, space, steps)
    return Variable(name, space.components, space.degree, steps)
