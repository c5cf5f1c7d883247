"""What a dataset holds once its arguments are checked, and where each input lies in a row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem.categories import Category, find_categories, placed
from fem.mesh import Mesh
from fem.output import Output
from fem.roster import Roster
from fem.shapes import space_on, stacked
from fem.snapshots.layout import Layout
from fem.space import FESpace
from fem.times import common_grid


@dataclass(frozen=True)
class InputPart:
    """One of a dataset's inputs: its `space` (`None` for parameters), its `columns` of `inputs`, and its `name`.

    A load history holds so many `loads` for each step of a run, step after step. So does a field that
    changes at every step, whose loads are its dofs. Any other input has none.
    """

    space: FESpace | None
    columns: slice
    name: str
    loads: int = 0

    @property
    def width(self) -> int:
        """The number of its columns."""
        return self.columns.stop - self.columns.start

    @property
    def steps(self) -> int:
        """How many it has values for; one if it holds for a whole run."""
        return self.width // self.loads if self.loads else 1


@dataclass(frozen=True, eq=False)
class Contents:
    """The checked arrays and names of a `Dataset`, whose attributes say what each is.

    Attributes:
        named: whether the outputs were given as a dict.
        categories: those among the parameters, whose numbers are their columns. A part keeps those of the whole.
    """

    inputs: np.ndarray
    input_parts: tuple[InputPart, ...]
    input_layouts: tuple[Layout | None, ...]
    parameter_names: tuple[str, ...]
    output_parts: tuple[Output, ...]
    named: bool
    meshes: Any
    same_cells: bool
    roster: Roster
    categories: tuple[Category, ...] = ()

    @property
    def times(self) -> np.ndarray | None:
        """The times of the outputs that have steps."""
        return next((part.times for part in self.output_parts if part.times is not None), None)

    @property
    def output_name(self) -> str:
        return ", ".join(part.name for part in self.output_parts)

    def categories_on(self, mesh: Mesh | None) -> tuple[Category, ...]:
        """The categories with their columns in a row of inputs on this mesh, or else in the first sample's row."""
        if not self.categories:
            return ()
        parts = self.input_parts if mesh is None else parts_on(self.input_parts, mesh)
        return placed(self.categories, parameter_columns(parts))

    def found_categories(self) -> tuple[Category, ...]:
        """The categories that the names and the values of these samples show. A load history holds none."""
        plain = [part for part in self.input_parts if part.space is None]
        if all(part.loads for part in plain):
            return ()
        if self.meshes is None:
            parameters = self.inputs[:, parameter_columns(plain)]
        else:
            samples = zip(self.inputs, self.meshes, strict=True)
            parameters = np.array([row[parameter_columns(parts_on(self.input_parts, mesh))] for row, mesh in samples])
        is_history = np.concatenate([np.full(part.width, part.loads > 0) for part in plain])
        parameters[:, is_history] = np.nan
        return find_categories(parameters, self.parameter_names)

    def take(self, rows: np.ndarray | slice) -> Self:
        """The samples at `rows`, of which there must be one or more."""
        inputs = self.inputs[rows]
        if not len(inputs):
            raise ValueError("`rows` selects no sample, and a Dataset needs at least one.")
        outputs = tuple(part.take(rows) for part in self.output_parts)
        taken = replace(self, inputs=inputs, output_parts=outputs, roster=self.roster.take(rows))
        if self.meshes is None:
            return taken
        meshes = self.meshes[rows]
        parts = parts_on(self.input_parts, meshes[0])
        return replace(taken, inputs=stacked(inputs), input_parts=parts, meshes=meshes)

    def with_layouts(self, layouts: Sequence[Layout | None]) -> Self:
        """The same, with the layouts of its inputs and then of its outputs."""
        count = len(self.input_parts)
        pairs = zip(self.output_parts, layouts[count:], strict=True)
        outputs = tuple(replace(part, layout=layout) for part, layout in pairs)
        return replace(self, input_layouts=tuple(layouts[:count]), output_parts=outputs)

    def with_component_names(self, names: Sequence[tuple[str, ...]]) -> Self:
        """The same, with the names of the components of each output that is a field."""
        left = iter(names)
        outputs = [replace(part, component_names=next(left)) if part.space else part for part in self.output_parts]
        return replace(self, output_parts=tuple(outputs))

    def zeros_on(self, mesh: Mesh) -> Self:
        """One sample of zeros with the same inputs, outputs and times, on this mesh."""
        parts = parts_on(self.input_parts, mesh)
        inputs = np.zeros((1, sum(part.width for part in parts)))
        outputs = tuple(_zero_output(output, mesh) for output in self.output_parts)
        roster = Roster.numbered(1)
        return replace(self, inputs=inputs, input_parts=parts, output_parts=outputs, meshes=None, roster=roster)


def _zero_output(output: Output, mesh: Mesh) -> Output:
    space = space_on(output.space, mesh)
    dim = output.dim if space is None else space.dim
    if output.times is None:
        return Output(output.name, space, np.zeros((1, dim)), component_names=output.component_names)
    grid = common_grid(output.times)
    return Output(output.name, space, np.zeros((1, len(grid), dim)), grid, component_names=output.component_names)


def parameter_columns(parts: Sequence[InputPart]) -> np.ndarray:
    """The columns of the inputs that are no field's."""
    columns: list[int] = []
    for part in parts:
        if part.space is None:
            columns.extend(range(part.columns.start, part.columns.stop))
    return np.array(columns, int)


def parts_on(parts: Sequence[InputPart], mesh: Mesh) -> tuple[InputPart, ...]:
    """The inputs of a sample on this mesh."""
    placed = []
    start = 0
    for part in parts:
        space = space_on(part.space, mesh)
        end = start + (part.width if space is None else part.steps * space.dim)
        loads = space.dim if space and part.loads else part.loads
        placed.append(replace(part, space=space, columns=slice(start, end), loads=loads))
        start = end
    return tuple(placed)


def unnamed_parameters(part: str, count: int) -> list[str]:
    """Names for the parameters that have none, beside others that do."""
    return [f"{part}[{i}]" for i in range(count)]
