"""Pairs of inputs and outputs, with the spaces that they belong to."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem import dataset_file
from fem.categories import Category
from fem.checks import integer
from fem.dataset_arguments import checked_contents
from fem.dataset_categories import with_levels_of
from fem.dataset_contents import Contents, InputPart, parameter_columns, parts_on, unnamed_parameters
from fem.dataset_fields import arguments_of
from fem.dataset_file import FORMAT_VERSION, space_from_arrays, space_to_arrays
from fem.dataset_samples import DatasetSamples
from fem.files import PathLike
from fem.formats import npz
from fem.mesh import Mesh
from fem.output import Output
from fem.roster import FailedRun, Roster
from fem.samples import Samples
from fem.snapshots import failures, pipeline, sources
from fem.snapshots.checking import as_samples
from fem.snapshots.fields import Field
from fem.snapshots.layout import Layout
from fem.space import FESpace

__all__ = [
    "FORMAT_VERSION",
    "Dataset",
    "InputPart",
    "as_samples",
    "categories_on",
    "from_fields",
    "in_categories_of",
    "is_named",
    "on_mesh",
    "parameter_columns",
    "parts_on",
    "space_from_arrays",
    "space_to_arrays",
    "unnamed_parameters",
    "with_outputs",
]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Dataset:
    """Snapshots of an operator, a row per sample.

    >>> fem.Dataset(np.ones((8, 2)), np.ones((8, 25)), output_space=fem.FESpace(fem.Mesh.grid(5, 5)))
    <Dataset: 8 samples, 2 parameters -> 25 dofs>

    Args:
        inputs: `(samples, input_space.dim)`, or `(samples, parameters)`; or a list of such arrays. A parameter may be
            text, such as a material, and is then one of the `categories`.
        outputs: `(samples, output_space.dim)`; or a dict of such arrays by name.
        input_space: the inputs' `FESpace`, or `None` for plain parameters; a list for several inputs.
        output_space: the outputs' `FESpace`; by default that of the first input field. For named outputs a dict, in
            which `None` marks plain numbers.
        input_names: a name for each input.
        output_name: the name of the output field.
        parameter_names: a name for each plain parameter, through all the inputs. Load histories need none.
        times: of the steps, if a sample is a run and its outputs are `(runs, steps, dim)`. Runs that differ in their
            times take a list of those, and a list of outputs. Parameters of shape `(runs, steps)` or
            `(runs, steps, loads)` are a load history, unless `parameter_names` names the former. An input field
            may change at every step too. Fields and named outputs with no axis of steps hold for the whole run.
        meshes: a `Mesh` for each sample, if their shapes vary. A field then lists a row for each, or in time an array
            `(steps, dim)`, and its space may lie on any of them. `inputs` may be None.

    Several inputs lie side by side in `inputs`, where `input_parts` finds them. A lone array is not copied.
    float32 stays so, and other real types become float64.
    """

    _contents: Contents

    def __init__(
        self,
        inputs: ArrayLike | Sequence[ArrayLike] | None,
        outputs: ArrayLike | Mapping[str, ArrayLike],
        input_space: FESpace | Sequence[FESpace | None] | None = None,
        output_space: FESpace | Mapping[str, FESpace | None] | None = None,
        *,
        input_names: Sequence[str] | None = None,
        output_name: str = "outputs",
        parameter_names: Sequence[str] = (),
        times: Any = None,
        meshes: Sequence[Mesh] | None = None,
    ) -> None:
        contents = checked_contents(
            inputs, outputs, input_space, output_space, input_names, output_name, parameter_names, times, meshes
        )
        object.__setattr__(self, "_contents", contents)

    @property
    def inputs(self) -> np.ndarray:
        """A row for each sample. Rows that differ in length are held in an array of objects."""
        return self._contents.inputs

    @property
    def outputs(self) -> Any:
        """The values of the output, or a dict of them if the outputs are named."""
        if self._contents.named:
            return {part.name: part.values for part in self.output_parts}
        return self.output_parts[0].values

    @property
    def input_space(self) -> Any:
        """The space of the input, or a tuple of them if there are several. Parameters have `None`."""
        spaces = tuple(part.space for part in self.input_parts)
        if len(spaces) > 1:
            return spaces
        return spaces[0] if spaces else None

    @property
    def output_space(self) -> Any:
        """The space of the output, or a dict of them if the outputs are named."""
        if self._contents.named:
            return {part.name: part.space for part in self.output_parts}
        return self.output_parts[0].space

    @property
    def input_parts(self) -> tuple[InputPart, ...]:
        """Where each input lies in `inputs`; where shapes vary, in its first row."""
        return self._contents.input_parts

    @property
    def output_parts(self) -> tuple[Output, ...]:
        """Each output with its name, space and times."""
        return self._contents.output_parts

    @property
    def output_name(self) -> str:
        """The name of the output, or the names of several with commas between them."""
        return self._contents.output_name

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A name for each plain parameter, or none at all."""
        return self._contents.parameter_names

    @property
    def categories(self) -> tuple[Category, ...]:
        """The parameters that are a choice among a few names, each with its `name`, `levels` and `columns`.

        A column of text becomes a column of 0 and 1 for each of its levels, named like `material=steel`. Columns of 0
        and 1 that sum to one are a category too. Where shapes vary, `columns` are those of the first row.
        """
        return self._contents.categories_on(None)

    @property
    def times(self) -> np.ndarray | None:
        """The times of the steps: one row, or a row for each run with NaN after its end. Steady data have `None`."""
        return self._contents.times

    @property
    def meshes(self) -> Any:
        """An array with each sample's mesh, or `None` if shapes do not vary."""
        return self._contents.meshes

    @property
    def same_cells(self) -> bool:
        """Whether the meshes, and those that they were split from, differ only in their points."""
        return self._contents.same_cells

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The name of each run: from the table or the files that `read` was given, or else the number of its row.

        `take` keeps them. `save` stores neither them nor `failed`.
        """
        return tuple(self._contents.roster.labels.tolist())

    @property
    def failed(self) -> tuple[FailedRun, ...]:
        """The runs that `read` left out, each with its `label`, `row`, `cause`, `reason` and plain `parameters`."""
        return self._contents.roster.failed

    @cached_property
    def samples(self) -> Samples:
        """The same data sample by sample, with every variable as `(steps, sites, components)`."""
        return DatasetSamples(self._contents)

    @property
    def input_layouts(self) -> tuple[Layout | None, ...]:
        """How each input lay in the files that `read` was given, if it is a field."""
        return self._contents.input_layouts

    @property
    def output_layout(self) -> Layout | None:
        """How the first output lay in the files that `read` was given; `None` for plain arrays."""
        return self.output_parts[0].layout

    def __len__(self) -> int:
        return len(self.inputs)

    def take(self, rows: ArrayLike | slice) -> Dataset:
        """The samples at `rows` (indices, a mask or a slice), with the same spaces and names."""
        index = rows if isinstance(rows, slice) else np.atleast_1d(rows)
        if not isinstance(index, slice) and (index.ndim != 1 or index.dtype.kind not in "biu"):
            raise ValueError(f"`rows` must be one or more indices, or a mask; received {index.dtype} {index.shape}.")
        return self._holding(self._contents.take(index))

    def _holding(self, contents: Contents) -> Dataset:
        """A dataset of the same class with other contents, which need no checking."""
        other = copy.copy(self)
        object.__setattr__(other, "_contents", contents)
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle leaves out what is cached."""
        return {name: value for name, value in vars(self).items() if name not in ("samples", "labels")}

    def split(self, n: int) -> tuple[Dataset, Dataset]:
        """The first `n` samples and the rest, unshuffled."""
        if integer(n, "n", 1) >= len(self):
            raise ValueError(f"Splitting {len(self)} samples at n={n} leaves none for the second part. Lower `n`.")
        return self.take(slice(n)), self.take(slice(n, None))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an `.npz` file of plain arrays: `inputs`, `outputs`, the spaces and the names."""
        npz.write(path, dataset_file.to_arrays(self._contents), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Dataset:
        """Read a file that `save` wrote."""
        with npz.opened(path) as arrays:
            data = cls(**dataset_file.from_arrays(arrays))
            return data._holding(dataset_file.completed(data._contents, arrays))

    @classmethod
    def read(
        cls,
        mesh: Mesh | PathLike | None,
        inputs: PathLike | ArrayLike | Sequence[PathLike | ArrayLike] | None,
        outputs: PathLike | ArrayLike | Sequence[PathLike | ArrayLike] | Mapping[str, PathLike | ArrayLike],
        *,
        times: PathLike | ArrayLike | None = None,
        parameters: bool | None = None,
        input_mesh: Mesh | PathLike | None = None,
        dof_coordinates: PathLike | ArrayLike | Sequence[PathLike] | None = None,
        samples_in: str | None = None,
        components: str | None = None,
        allow_noise: bool = False,
        skip_failed: bool = False,
        all_nodes: bool = False,
    ) -> Dataset:
        """Read snapshots that another program made, and find their spaces.

        Args:
            mesh: a `Mesh` or a mesh file; `None` takes the mesh in the snapshots' files. Numbers alone need none.
                If the files' meshes differ, or this is a pattern of different meshes, each sample keeps its own.
            inputs: an array, a file, a folder or a pattern, with `":name"` to choose an array in it; or a list
                of several. Each sample holds values at the vertices or cells, or a few plain parameters. May be
                `None` where shapes vary.
            outputs: likewise: a field, or a few plain numbers. Those of a list are named after their arrays or
                columns, and a dict gives the names. A pattern of series is read as runs, unless the inputs have a
                sample for each step.
            times: of the steps, for arrays of shape `(runs, steps, ...)`: one row, or a row for each run with NaN
                after its end.
            parameters: whether the inputs are plain parameters; by default their width and names decide.
            input_mesh: the mesh of the input fields, if it is another.
            dof_coordinates: a row of coordinates for each dof, if values are not in the mesh's order.
                A list of files gives those of several spaces.
            samples_in: "rows" or "columns", for a square array.
            components: "interleaved" or "blocked", for flat samples of a vector field; by default the smoother.
            allow_noise: accept a field that looks as if its values were on the wrong nodes.
            all_nodes: learn on all nodes of second-order cells, by splitting the cells, and not only on their corners.
            skip_failed: go on without the runs that are missing, unreadable, cut short or NaN, or that ended before
                the rest. A warning names them, and `failed` lists them.
        """
        given = list(outputs.values()) if isinstance(outputs, Mapping) else sources.as_list(outputs)
        if not given:
            raise ValueError("Expected one or more outputs; received none. Name a file or an array for each.")
        inputs = [] if inputs is None else sources.as_list(inputs, given[0])
        fields = pipeline.read_fields(
            sources.mesh_of(mesh, inputs, given, input_mesh),
            inputs,
            *given,
            times=times,
            parameters=parameters,
            input_mesh=input_mesh,
            dof_coordinates=dof_coordinates,
            samples_in=samples_in,
            components=components,
            all_nodes=all_nodes,
            mesh_from=mesh,
            skip_failed=skip_failed,
        )
        failures.check(fields, skip_failed)
        if not allow_noise:
            pipeline.check_noise(fields)
        pipeline.warn(fields)
        output_names = list(outputs) if isinstance(outputs, Mapping) else []
        return from_fields(fields, cls, output_names)

    def __repr__(self) -> str:
        inputs = " + ".join(_size(part.width, part.space, "parameters") for part in self.input_parts)
        outputs = " + ".join(_size(part.dim, part.space, "numbers") for part in self.output_parts)
        samples = "samples" if self.times is None else f"runs of {self.times.shape[-1]:,} steps"
        if self.meshes is None:
            return f"<Dataset: {len(self):,} {samples}, {inputs} -> {outputs}>"
        shapes = "shapes" if self.times is None else f"{samples} on their own shapes"
        return f"<Dataset: {len(self):,} {shapes}, the first with {inputs or 'no inputs'} -> {outputs}>"


def _size(count: int, space: Any, plain_word: str) -> str:
    return f"{count:,} {plain_word if space is None else 'dofs'}"


def on_mesh(data: Dataset, mesh: Mesh) -> Dataset:
    """A sample of zeros with the inputs, outputs and times of `data`, whose shapes vary, on this one mesh."""
    return data._holding(data._contents.zeros_on(mesh))


def categories_on(data: Dataset, mesh: Mesh | None) -> tuple[Category, ...]:
    """Its categories, with their columns in a row of inputs on this mesh if shapes vary."""
    return data._contents.categories_on(mesh)


def in_categories_of(data: Dataset, known: Dataset) -> Dataset:
    """The samples with a column for each level that `known` has, as its model takes them. Others are refused."""
    return data._holding(with_levels_of(data._contents, known._contents))


def is_named(data: Dataset) -> bool:
    """Whether its outputs, and so a model's, are a dict."""
    return data._contents.named


def with_outputs(data: Dataset, parts: Sequence[Output], named: bool = False) -> Dataset:
    """The same inputs with other outputs."""
    return data._holding(replace(data._contents, output_parts=tuple(parts), named=named))


def with_offsets(data: Dataset, offsets: Sequence[np.ndarray | None] | None = None) -> Dataset:
    """The same samples, whose errors leave out these offsets; by default the large ones that the outputs have."""
    if offsets is None:
        parts = [part.with_offset() for part in data.output_parts]
    else:
        parts = [replace(part, offset=offset) for part, offset in zip(data.output_parts, offsets, strict=True)]
    return with_outputs(data, parts, is_named(data))


def with_same_cells(data: Dataset, same_cells: bool) -> Dataset:
    """The same samples, as a part of a larger set whose meshes do or do not all have the same cells."""
    return data._holding(replace(data._contents, same_cells=same_cells))


def roster_of(data: Dataset) -> Roster:
    """The names of its runs, their rows in the user's arrays, and the runs that were left out."""
    return data._contents.roster


def leaving_out(data: Dataset, failed: Sequence[FailedRun]) -> Dataset:
    """The dataset with these runs among its `failed` ones. The others keep their rows in the user's arrays."""
    if not failed:
        return data
    roster = roster_of(data).without(failed)
    contents = data._contents.take(np.isin(roster_of(data).rows, roster.rows))
    return data._holding(replace(contents, roster=roster))


def steady_parameters(data: Dataset, run: int) -> np.ndarray:
    """The plain parameters of one run, without its fields and load histories."""
    parts = data.input_parts if data.meshes is None else parts_on(data.input_parts, data.meshes[run])
    return data.inputs[run][parameter_columns([part for part in parts if not part.loads])].astype(np.float64)


def from_fields(fields: Sequence[Field], kind: type[Dataset] = Dataset, output_names: Sequence[str] = ()) -> Dataset:
    """The dataset of the inputs and the outputs that were read, with their names and layouts."""
    arguments, layouts = arguments_of(fields, output_names)
    data = kind(**arguments)
    names = [field.components for field in fields if field.output and field.space]
    contents = data._contents.with_layouts(layouts).with_component_names(names)
    return data._holding(replace(contents, roster=fields[-1].roster or contents.roster))
