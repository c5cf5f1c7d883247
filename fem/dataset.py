"""Pairs of inputs and outputs, with the spaces that they belong to."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, islice, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem import dataset_file
from fem.checks import integer
from fem.dataset_file import FORMAT_VERSION, space_from_arrays, space_to_arrays
from fem.files import PathLike
from fem.formats import npz
from fem.mesh import Mesh
from fem.output import FieldOnShapes, Output, checked_history, checked_output, is_ragged, named_outputs
from fem.shapes import checked_meshes, have_same_cells, have_same_groups, space_on, stacked
from fem.snapshots import pipeline, runs, sources
from fem.snapshots.checking import as_samples
from fem.snapshots.fields import Field
from fem.snapshots.layout import Layout
from fem.space import FESpace
from fem.times import checked_times, common_grid, share_steps

__all__ = ["FORMAT_VERSION", "Dataset", "InputPart", "as_samples", "space_from_arrays", "space_to_arrays"]


@dataclass(frozen=True)
class InputPart:
    """One of a dataset's inputs: its `space` (`None` for parameters), its `columns` of `inputs`, and its `name`.

    A load history holds so many `loads` for each step of a run, step after step. Any other input has none.
    """

    space: FESpace | None
    columns: slice
    name: str
    loads: int = 0


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Dataset:
    """Snapshots of an operator, a row per sample.

    >>> fem.Dataset(np.ones((8, 2)), np.ones((8, 25)), output_space=fem.FESpace(fem.Mesh.grid(5, 5)))
    <Dataset: 8 samples, 2 parameters -> 25 dofs>

    Args:
        inputs: `(samples, input_space.dim)`, or `(samples, parameters)`; or a list of such arrays.
        outputs: `(samples, output_space.dim)`; or a dict of such arrays by name.
        input_space: the inputs' `FESpace`, or `None` for plain parameters; a list for several inputs.
        output_space: the outputs' `FESpace`; by default that of the first input field. For named outputs a dict, in
            which `None` marks plain numbers.
        input_names: a name for each input.
        output_name: the name of the output field.
        parameter_names: a name for each plain parameter, through all the inputs. Load histories need none.
        times: of the steps, if a sample is a run and its outputs are `(runs, steps, dim)`. Runs that differ in their
            times take a list of those, and a list of outputs. Parameters of shape `(runs, steps)` or
            `(runs, steps, loads)` are a load history, unless `parameter_names` names the former. Named outputs with
                no axis of steps hold for the whole run.
        meshes: a `Mesh` for each sample, if their shapes vary. A field then lists a row for each, and its space may lie
            on any of them. `inputs` may be None.

    Several inputs lie side by side in `inputs`, where `input_parts` finds them. A lone array is not copied.
    float32 stays so, and other real types become float64.
    """

    inputs: np.ndarray
    outputs: Any
    input_space: Any
    output_space: Any
    input_parts: tuple[InputPart, ...]
    output_name: str
    parameter_names: tuple[str, ...]
    output_parts: tuple[Output, ...]
    times: np.ndarray | None
    meshes: Any  # an array of them, or None
    same_cells: bool  # whether the meshes, and those that they were split from, differ only in their points
    input_layouts: tuple[Layout | None, ...]  # how each lay in the files that `read` was given, if it is a field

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
        spaces, given = ([], []) if inputs is None else _separate(inputs, input_space)
        if meshes is not None:
            if times is not None:
                raise ValueError(
                    "Runs in time on shapes that vary are not supported. Learn one step, such as the last."
                )
            named = {"input_names": input_names, "output_name": output_name, "parameter_names": parameter_names}
            _join(self, checked_meshes(meshes), given, outputs, spaces, output_space, named)
            return
        if inputs is None and not isinstance(self, _Sample):
            raise ValueError("The inputs are None, which they may be only where shapes vary. Give inputs, or meshes.")
        times = None if times is None else checked_times(times)
        parts = _checked_outputs(outputs, output_space, next(filter(None, spaces), None), str(output_name), times)
        roles = ["inputs"] if len(spaces) == 1 else [f"inputs_{i}" for i in range(len(spaces))]
        names = _names(roles if input_names is None else input_names, len(spaces), "input_names")
        histories = _histories(given, spaces, times, roles, parameter_names)
        if times is not None and any(histories) and not share_steps(times):
            # A column of the inputs must mean one time in all runs.
            grid = common_grid(times)
            parts, histories = [part.on(grid) for part in parts], [each and each.on(grid) for each in histories]
        given = [history.rows if history else x for history, x in zip(histories, given, strict=True)]
        loads = [history.dim if history else 0 for history in histories]
        blocks = [as_samples(*each) for each in zip(given, spaces, roles, strict=True)]
        for (block, role), part in product(zip(blocks, roles, strict=True), parts):
            if len(block) != len(part):
                raise ValueError(
                    f"The {role} hold {len(block)} samples and the outputs{f' {part.name!r}' * (len(parts) > 1)} "
                    f"{len(part)}. Give one row of each per sample."
                )
        edges = [0, *accumulate(block.shape[1] for block in blocks)]
        input_parts = tuple(map(InputPart, spaces, map(slice, edges, edges[1:]), names, loads))
        vars(self).update(
            inputs=blocks[0] if len(blocks) == 1 else np.hstack(blocks or [np.zeros((len(parts[0]), 0))]),
            **_input_attributes(input_parts),
            meshes=None,
            same_cells=True,
            parameter_names=_parameter_names(parameter_names, input_parts) if len(parameter_names) else (),
            input_layouts=(None,) * len(spaces),
            **_output_attributes(parts, isinstance(outputs, Mapping)),
        )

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
        taken = with_outputs(self, [part.take(index) for part in self.output_parts], is_named(self))
        vars(taken).update(inputs=self.inputs[index])
        if not len(taken):
            raise ValueError("`rows` selects no sample, and a Dataset needs at least one.")
        if self.meshes is not None:
            parts = parts_on(self.input_parts, self.meshes[index][0])
            vars(taken).update(inputs=stacked(taken.inputs), meshes=self.meshes[index], **_input_attributes(parts))
        return taken

    def split(self, n: int) -> tuple[Dataset, Dataset]:
        """The first `n` samples and the rest, unshuffled."""
        if integer(n, "n", 1) >= len(self):
            raise ValueError(f"Splitting {len(self)} samples at n={n} leaves none for the second part. Lower `n`.")
        return self.take(slice(n)), self.take(slice(n, None))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an `.npz` file of plain arrays: `inputs`, `outputs`, the spaces and the names."""
        npz.write(path, dataset_file.to_arrays(self), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Dataset:
        """Read a file that `save` wrote."""
        with npz.opened(path) as arrays:
            data = cls(**dataset_file.from_arrays(arrays))
            vars(data).update(same_cells=data.same_cells and bool(arrays.get("same_cells", True)))
            spaces = [part.space for part in data.input_parts] + [part.space for part in data.output_parts]
            return _laid_out(data, dataset_file.layouts_from_arrays(arrays, spaces))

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
            mesh_from=mesh,
        )
        if not allow_noise:
            pipeline.check_noise(fields)
        pipeline.warn(fields)
        return from_fields(fields, cls, list(outputs) if isinstance(outputs, Mapping) else ())

    def __repr__(self) -> str:
        sizes = " + ".join(
            f"{part.columns.stop - part.columns.start:,} {'parameters' if part.space is None else 'dofs'}"
            for part in self.input_parts
        )
        outputs = " + ".join(f"{each.dim:,} {'dofs' if each.space else 'numbers'}" for each in self.output_parts)
        samples = "samples" if self.times is None else f"runs of {self.times.shape[-1]:,} steps"
        if self.meshes is not None:
            samples, sizes = "shapes, the first with", sizes or "no inputs"
            return f"<Dataset: {len(self):,} {samples} {sizes} -> {outputs}>"
        return f"<Dataset: {len(self):,} {samples}, {sizes} -> {outputs}>"


class _Sample(Dataset):
    """One sample on its own mesh. It may have no inputs."""


def _join(data: Dataset, meshes: Any, inputs: list, outputs: Any, spaces: list, output_space: Any, names: dict) -> None:
    """Fill `data` with samples that are each checked on their own mesh."""
    named, samples = isinstance(outputs, Mapping), []
    for values in (*inputs, *(outputs.values() if named else [outputs])):
        if len(values) != len(meshes):
            raise ValueError(
                f"There are {len(meshes)} meshes, but an array holds {len(values)} samples. Give one each."
            )
    for k, mesh in enumerate(meshes):
        x = [np.asarray(each[k])[None] for each in inputs]
        y: Any = {n: np.asarray(v[k])[None] for n, v in outputs.items()} if named else np.asarray(outputs[k])[None]
        several = isinstance(output_space, Mapping)
        space = {n: space_on(s, mesh) for n, s in output_space.items()} if several else space_on(output_space, mesh)
        try:
            samples.append(_Sample(x or None, y, [space_on(each, mesh) for each in spaces], space, **names))
        except ValueError as error:
            raise ValueError(f"On mesh {k} (counting from 0), taken alone: {error}") from error
        if _numbers(samples[k]) != _numbers(samples[0]):
            raise ValueError(f"Sample {k} has more or fewer plain numbers than the first. Give all the same ones.")
    parts: list[Output] = []
    for each in zip(*(sample.output_parts for sample in samples), strict=True):
        own = each[0].name, each[0].space, stacked([part.values[0] for part in each])
        parts.append(FieldOnShapes(*own, meshes=meshes) if each[0].space else Output(*own))
    vars(data).update(vars(samples[0]) | _output_attributes(parts, named), meshes=meshes)
    # Groups that move are seen only by the network that runs on each sample's own mesh.
    same = have_same_cells(meshes) and have_same_groups(meshes)
    vars(data).update(inputs=stacked([sample.inputs[0] for sample in samples]), same_cells=same)


def _numbers(data: Dataset) -> list[int]:
    return [len(parameter_columns(data.input_parts)), *(each.dim for each in data.output_parts if not each.space)]


def parameter_columns(parts: Sequence[InputPart]) -> np.ndarray:
    """The columns of the inputs that are no field's."""
    return np.array([k for part in parts if not part.space for k in range(part.columns.start, part.columns.stop)], int)


def parts_on(parts: Sequence[InputPart], mesh: Mesh) -> tuple[InputPart, ...]:
    """The inputs of a sample on this mesh."""
    spaces = [space_on(part.space, mesh) for part in parts]
    widths = (space.dim if space else p.columns.stop - p.columns.start for p, space in zip(parts, spaces, strict=True))
    edges = [0, *accumulate(widths)]
    return tuple(replace(p, space=spaces[k], columns=slice(*edges[k : k + 2])) for k, p in enumerate(parts))


def _input_attributes(parts: tuple[InputPart, ...]) -> dict[str, Any]:
    spaces = tuple(part.space for part in parts)
    return {"input_parts": parts, "input_space": spaces[0] if len(spaces) == 1 else spaces or None}


def on_mesh(data: Dataset, mesh: Mesh) -> Dataset:
    """A sample of zeros with the inputs and outputs of `data`, whose shapes vary, on this one mesh."""
    parts = parts_on(data.input_parts, mesh)
    spaces = [space_on(each.space, mesh) for each in data.output_parts]
    outputs = [Output(y.name, s, np.zeros((1, (s or y).dim))) for y, s in zip(data.output_parts, spaces, strict=True)]
    one = with_outputs(data, outputs, is_named(data))
    inputs = np.zeros((1, max((part.columns.stop for part in parts), default=0)))
    vars(one).update(inputs=inputs, meshes=None, **_input_attributes(parts))
    return one


def is_named(data: Dataset) -> bool:
    """Whether its outputs, and so a model's, are a dict."""
    return isinstance(data.outputs, dict)


def with_outputs(data: Dataset, parts: Sequence[Output], named: bool = False) -> Dataset:
    """The same inputs with other outputs."""
    other = copy.copy(data)
    vars(other).update(_output_attributes(parts, named))
    return other


def _output_attributes(parts: Sequence[Output], named: bool) -> dict[str, Any]:
    return {
        "output_parts": tuple(parts),
        "outputs": {part.name: part.values for part in parts} if named else parts[0].values,
        "output_space": {part.name: part.space for part in parts} if named else parts[0].space,
        "output_name": ", ".join(part.name for part in parts),
        "times": next((part.times for part in parts if part.times is not None), None),
    }


def _checked_outputs(outputs: Any, space: Any, default: Any, name: str, times: np.ndarray | None) -> list[Output]:
    if isinstance(outputs, Mapping):
        parts = named_outputs(outputs, space, default, times)
    elif space or default:
        parts = [checked_output(name, outputs, space or default, times, "outputs")]
    else:
        raise ValueError(
            "A Dataset needs the space of its outputs: pass output_space=fem.FESpace(mesh). For plain numbers, pass "
            'outputs={"name": values} and output_space={"name": None}.'
        )
    if times is not None and all(part.times is None for part in parts):
        raise ValueError(
            f"With {times.shape[-1]} times, expected outputs of shape (runs, {times.shape[-1]}, dim). Received no axis "
            "of that many steps; add it, or leave the times out."
        )
    return parts


def from_fields(fields: Sequence[Field], kind: type[Dataset] = Dataset, output_names: Sequence[str] = ()) -> Dataset:
    """The dataset of the inputs and the outputs that were read, with their names and layouts."""
    shared: dict[Any, FESpace] = {}
    for f in fields:
        f.space = f.space and shared.setdefault((f.space.mesh, f.space.degree, f.space.components), f.space)
    inputs, outputs, times = [f for f in fields if not f.output], [f for f in fields if f.output], runs.times_of(fields)
    outputs = outputs if output_names else [each for field in outputs for each in field.by_column()]
    names, meshes = _distinct(inputs), fields[-1].meshes
    if not inputs and meshes is None:
        raise ValueError(
            f"The {outputs[0].role} have no inputs, and no meshes that differ from sample to sample, so there is "
            "nothing to learn from. Give the parameters or fields that were varied with inputs=."
        )
    columns: list[str] = []
    named = False
    for field, name in zip(inputs, names, strict=True):
        if field.space is None and not field.steps:
            own, width = field.stored.columns, field.rows.shape[1]
            usable = len(set(own) - {"", *columns}) == width and not all(column.isdigit() for column in own)
            columns += own if usable else unnamed_parameters(name, width)
            named |= usable or (times is not None and width == times.shape[-1])  # or they would be a load history
    lone = len(outputs) == 1 and outputs[0].space is not None and not output_names
    by_name = dict(zip(output_names or _distinct(outputs), outputs, strict=True))
    data = kind(
        [field.values for field in inputs] or None,
        outputs[0].values if lone else {name: field.values for name, field in by_name.items()},
        [field.space for field in inputs],
        outputs[0].space if lone else {name: field.space for name, field in by_name.items()},
        input_names=names,
        output_name=outputs[0].stored.name,
        parameter_names=columns if named else (),
        times=times,
        meshes=meshes,
    )
    return _laid_out(data, [field.layout if meshes is None else None for field in (*inputs, *outputs)])


def _distinct(fields: Sequence[Field]) -> list[str]:
    names = [field.stored.name for field in fields]
    return [name if names.count(name) == 1 else f"{name}_{i}" for i, name in enumerate(names)]


def _laid_out(data: Dataset, layouts: Sequence[Layout | None]) -> Dataset:
    """With the layouts of its inputs and then of its outputs."""
    count = len(data.input_parts)
    parts = [replace(part, layout=layout) for part, layout in zip(data.output_parts, layouts[count:], strict=True)]
    vars(data).update(_output_attributes(parts, is_named(data)), input_layouts=tuple(layouts[:count]))
    return data


def _separate(inputs: Any, space: Any) -> tuple[list[Any], list[Any]]:
    """The inputs' spaces, and an array for each."""
    if not isinstance(space, list | tuple):
        return [space], [inputs]
    if isinstance(inputs, np.ndarray) and inputs.ndim == 2 and list(space).count(None) <= 1 and space:
        rest = inputs.shape[1] - sum(getattr(each, "dim", 0) for each in space)
        ends = list(accumulate(getattr(each, "dim", max(rest, 0)) for each in space))
        inputs = np.split(inputs, ends[:-1], axis=1)
    if not isinstance(inputs, list | tuple) or len(inputs) != len(space) or not space:
        raise ValueError(f"`input_space` lists {len(space)} spaces, so `inputs` must list an array for each.")
    return list(space), list(inputs)


def _histories(given: list, spaces: list, times: Any, roles: list[str], names: Sequence[str]) -> list[Output | None]:
    """The inputs that are load histories. Rows as long as the times are none if each of their columns has a name."""
    found = [checked_history(x, space, times, role) for x, space, role in zip(given, spaces, roles, strict=True)]
    if not any(found) or not len(names):
        return found
    sure = [each if each and (is_ragged(x) or np.ndim(x) > 2) else None for x, each in zip(given, found, strict=True)]
    plain = [x for x, history, space in zip(given, sure, spaces, strict=True) if space is None and not history]
    count = sum(int(np.prod(np.shape(x)[1:])) for x in plain)
    return sure if len(names) in (count, count + sum(each.rows.shape[1] for each in sure if each)) else found


def _parameter_names(names: Sequence[str], parts: Sequence[InputPart]) -> tuple[str, ...]:
    """A name for each column that is no field's. Those of load histories may be left out."""
    plain = [(part, part.columns.stop - part.columns.start) for part in parts if part.space is None]
    if len(names) == (count := sum(width for _, width in plain)):
        return _names(names, count, "parameter_names")
    own = iter(_names(names, sum(width for part, width in plain if not part.loads), "parameter_names"))
    return tuple(
        name
        for part, width in plain
        for name in (unnamed_parameters(part.name, width) if part.loads else islice(own, width))
    )


def _names(names: Sequence[str], count: int, argument: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if not len(names) == len(set(names)) == count:
        raise ValueError(f"`{argument}` must hold {count} different names; received {list(names)}.")
    return names


def unnamed_parameters(part: str, count: int) -> list[str]:
    """Names for the parameters that have none, beside others that do."""
    return [f"{part}[{i}]" for i in range(count)]
