"""Pairs of inputs and outputs, with the spaces that they belong to."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem.checks import integer
from fem.files import PathLike
from fem.formats import npz
from fem.mesh import Mesh
from fem.nodes import NodeSet
from fem.output import Output, checked_history, checked_output, named_outputs
from fem.snapshots import pipeline, sources
from fem.snapshots.fields import Field
from fem.snapshots.layout import Layout
from fem.snapshots.samples import as_samples
from fem.space import FESpace
from fem.times import checked_times, common_grid, share_steps

__all__ = ["FORMAT_VERSION", "Dataset", "InputPart", "as_samples", "space_from_arrays", "space_to_arrays"]

# 2 added several inputs, and dofs in an order of the user's own; 3 added named outputs, and time.
FORMAT_VERSION = 3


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
        parameter_names: a name for each plain parameter, through all the inputs.
        times: of the steps, if a sample is a run and its outputs are `(runs, steps, dim)`. Runs that differ in their
            times take a list of those, and a list of outputs. Parameters of shape `(runs, steps)` or
            `(runs, steps, loads)` are a load history. Named outputs with no axis of steps hold for the whole run.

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
    input_layouts: tuple[Layout | None, ...]  # how each lay in the files that `read` was given, if it is a field

    def __init__(
        self,
        inputs: ArrayLike | Sequence[ArrayLike],
        outputs: ArrayLike | Mapping[str, ArrayLike],
        input_space: FESpace | Sequence[FESpace | None] | None = None,
        output_space: FESpace | Mapping[str, FESpace | None] | None = None,
        *,
        input_names: Sequence[str] | None = None,
        output_name: str = "outputs",
        parameter_names: Sequence[str] = (),
        times: Any = None,
    ) -> None:
        spaces, given = _separate(inputs, input_space)
        times = None if times is None else checked_times(times)
        parts = _checked_outputs(outputs, output_space, next(filter(None, spaces), None), str(output_name), times)
        roles = ["inputs"] if len(spaces) == 1 else [f"inputs_{i}" for i in range(len(spaces))]
        names = _names(roles if input_names is None else input_names, len(spaces), "input_names")
        histories = [checked_history(x, s, times, role) for x, s, role in zip(given, spaces, roles, strict=True)]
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
        count = sum(block.shape[1] for block, space in zip(blocks, spaces, strict=True) if space is None)
        vars(self).update(
            inputs=blocks[0] if len(blocks) == 1 else np.hstack(blocks),
            input_space=spaces[0] if len(spaces) == 1 else tuple(spaces),
            input_parts=tuple(map(InputPart, spaces, map(slice, edges, edges[1:]), names, loads)),
            parameter_names=_names(parameter_names, count, "parameter_names") if len(parameter_names) else (),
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
        return taken

    def split(self, n: int) -> tuple[Dataset, Dataset]:
        """The first `n` samples and the rest, unshuffled."""
        if integer(n, "n", 1) >= len(self):
            raise ValueError(f"Splitting {len(self)} samples at n={n} leaves none for the second part. Lower `n`.")
        return self.take(slice(n)), self.take(slice(n, None))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an `.npz` file of plain arrays: `inputs`, `outputs`, the spaces and the names."""
        npz.write(path, _to_arrays(self), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Dataset:
        """Read a file that `save` wrote."""
        with npz.opened(path) as arrays:
            return _from_arrays(arrays, cls)

    @classmethod
    def read(
        cls,
        mesh: Mesh | PathLike | None,
        inputs: PathLike | ArrayLike | Sequence[PathLike | ArrayLike],
        outputs: PathLike | ArrayLike,
        *,
        parameters: bool | None = None,
        input_mesh: Mesh | PathLike | None = None,
        dof_coordinates: PathLike | ArrayLike | Sequence[PathLike] | None = None,
        samples_in: str | None = None,
        components: str | None = None,
        allow_noise: bool = False,
    ) -> Dataset:
        """Read snapshots that another program made, and find their spaces.

        Args:
            mesh: a `Mesh` or a mesh file; `None` takes the mesh in the VTK or XDMF files of the outputs.
            inputs: an array, a file, a folder or a pattern, with `":name"` to choose an array in it; or a list
                of several. Each sample holds values at the vertices or cells, or a few plain parameters.
            outputs: likewise, but one, and never parameters.
            parameters: whether the inputs are plain parameters; by default their width and names decide.
            input_mesh: the mesh of the input fields, if it is another.
            dof_coordinates: a row of coordinates for each dof, if values are not in the mesh's order.
                A list of files gives those of several spaces.
            samples_in: "rows" or "columns", for a square array.
            components: "interleaved" or "blocked", for flat samples of a vector field; by default the smoother.
            allow_noise: accept a field that looks as if its values were on the wrong nodes.
        """
        fields = pipeline.read_fields(
            sources.find_mesh(mesh, outputs),
            sources.as_list(inputs, outputs),
            outputs,
            parameters=parameters,
            input_mesh=input_mesh,
            dof_coordinates=dof_coordinates,
            samples_in=samples_in,
            components=components,
        )
        if not allow_noise:
            pipeline.check_noise(fields)
        pipeline.warn(fields)
        return from_fields(fields, cls)

    def __repr__(self) -> str:
        sizes = " + ".join(
            f"{part.columns.stop - part.columns.start:,} {'parameters' if part.space is None else 'dofs'}"
            for part in self.input_parts
        )
        outputs = " + ".join(f"{each.dim:,} {'dofs' if each.space else 'numbers'}" for each in self.output_parts)
        samples = "samples" if self.times is None else f"runs of {self.times.shape[-1]:,} steps"
        return f"<Dataset: {len(self):,} {samples}, {sizes} -> {outputs}>"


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


def from_fields(fields: Sequence[Field], kind: type[Dataset] = Dataset) -> Dataset:
    """The dataset of the inputs and the output that were read, with their names and layouts."""
    *inputs, output = fields
    shared: dict[Any, FESpace] = {}
    *spaces, output_space = (
        f.space and shared.setdefault((f.space.mesh, f.space.degree, f.space.components), f.space) for f in fields
    )
    names = [field.stored.name for field in inputs]
    names = [name if names.count(name) == 1 else f"{name}_{i}" for i, name in enumerate(names)]
    columns: list[str] = []
    named = False
    for field, name in zip(inputs, names, strict=True):
        if field.space is None:
            own, width = field.stored.columns, field.rows.shape[1]
            usable = len(set(own) - {"", *columns}) == width and not all(column.isdigit() for column in own)
            columns += own if usable else unnamed_parameters(name, width)
            named |= usable
    data = kind(
        [field.rows for field in inputs],
        output.rows,
        spaces,
        output_space,
        input_names=names,
        output_name=output.stored.name,
        parameter_names=columns if named else (),
    )
    return _laid_out(data, [field.layout for field in fields])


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


def _names(names: Sequence[str], count: int, argument: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if not len(names) == len(set(names)) == count:
        raise ValueError(f"`{argument}` must hold {count} different names; received {list(names)}.")
    return names


def unnamed_parameters(part: str, count: int) -> list[str]:
    """Names for the parameters that have none, beside others that do."""
    return [f"{part}[{i}]" for i in range(count)]


def _to_arrays(data: Dataset) -> dict[str, np.ndarray]:
    several, outputs = len(data.input_parts) > 1, data.output_parts
    layouts = {i: each for i, each in enumerate([*data.input_layouts, *(part.layout for part in outputs)]) if each}
    # A reader of version 1 would overlook the order of the user's dofs, and scramble predictions.
    version = 2 if several or not all(layout.in_order for layout in layouts.values()) else 1
    version = 3 if is_named(data) or data.times is not None else version
    arrays = {"dataset_version": np.array(version), "inputs": data.inputs}
    for i, layout in layouts.items():
        arrays |= layout.to_arrays(f"layout_{i}/")
    arrays |= {f"outputs_{i}" if i else "outputs": part.values for i, part in enumerate(outputs)}
    # The first field's space has no prefix, and others on its mesh store only their element.
    first = next((part.space for part in outputs if part.space), None)
    arrays |= space_to_arrays(first) if first else {}
    if is_named(data):
        arrays["output_names"] = np.array([part.name for part in outputs])
    if data.times is not None:
        arrays |= {"times": data.times, "loads": np.array([part.loads for part in data.input_parts])}
    arrays["input_names"] = np.array([part.name for part in data.input_parts])
    arrays["output_name"] = np.array(data.output_name)
    arrays["parameter_names"] = np.array(data.parameter_names, dtype=str)
    if several:
        arrays["input_ends"] = np.array([part.columns.stop for part in data.input_parts])
    spaces = {_prefix(i): part.space for i, part in enumerate(data.input_parts)}
    spaces |= {f"output_space_{i}/": part.space for i, part in enumerate(outputs) if is_named(data)}
    for prefix, space in spaces.items():
        if space is not None:
            shared = getattr(space, "mesh", None) is getattr(first, "mesh", False)
            arrays |= {prefix + k: v for k, v in space_to_arrays(space).items() if not shared or k == "element"}
    return arrays


def _from_arrays(arrays: Mapping[str, np.ndarray], kind: type[Dataset]) -> Dataset:
    if "dataset_version" not in arrays:
        raise ValueError(
            f"it is not a saved Dataset; it holds {list(arrays)}. "
            "Read your own arrays with Dataset.read(mesh=, inputs=, outputs=)."
        )
    npz.check_version(arrays, "dataset_version", FORMAT_VERSION)
    x, named, times = arrays["inputs"], "output_names" in arrays, arrays.get("times")
    first = None if named and not {"element", "nodes"} & set(arrays) else space_from_arrays(arrays)
    blocks = np.split(x, arrays["input_ends"][:-1], axis=1) if "input_ends" in arrays else [x]
    spaces = [_stored_space(arrays, _prefix(i), first) for i in range(len(blocks))]
    for i in np.flatnonzero(arrays.get("loads", ())):
        blocks[i] = blocks[i].reshape(len(x), arrays["times"].shape[-1], -1)
    outputs: Any = arrays["outputs"]
    output_space = first
    if named:
        own = list(enumerate(arrays["output_names"].tolist()))
        outputs = {name: arrays[f"outputs_{i}"] if i else outputs for i, name in own}
        output_space = {name: _stored_space(arrays, f"output_space_{i}/", first) for i, name in own}
    names = {k: arrays[k].tolist() for k in ("input_names", "output_name", "parameter_names") if k in arrays}
    data = kind(blocks, outputs, spaces, output_space, **names, times=times)
    spaces += [part.space for part in data.output_parts]
    return _laid_out(data, [Layout.from_arrays(arrays, f"layout_{i}/", space) for i, space in enumerate(spaces)])


def space_to_arrays(space: FESpace | NodeSet, prefix: str = "") -> dict[str, np.ndarray]:
    """A space as plain arrays, whose names start with `prefix`."""
    if isinstance(space, NodeSet):
        arrays = {"nodes": space.nodes, "spacing": space.spacing}
    else:
        arrays = {**space.mesh.to_arrays(), "element": np.array([space.degree, space.components, space.bubble])}
    return {prefix + name: array for name, array in arrays.items()}


def space_from_arrays(arrays: Mapping[str, Any], prefix: str = "") -> Any:
    """The `FESpace` or `NodeSet` that `space_to_arrays` stored."""
    if prefix:
        arrays = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
    if "nodes" in arrays:
        return NodeSet(arrays["nodes"], arrays["spacing"])
    return FESpace(Mesh.from_arrays(arrays), *np.asarray(arrays["element"]).tolist())


def _prefix(part: int) -> str:
    return f"input_space_{part}/" if part else "input_space/"


def _stored_space(arrays: Mapping[str, Any], prefix: str, first: Any) -> Any:
    if f"{prefix}points" in arrays or f"{prefix}nodes" in arrays:
        return space_from_arrays(arrays, prefix)
    if f"{prefix}element" not in arrays:
        return None
    element = arrays[f"{prefix}element"]
    return first if np.array_equal(element, arrays["element"]) else FESpace(first.mesh, *element.tolist())
