"""Pairs of inputs and outputs, with the spaces that they belong to."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem.checks import integer
from fem.files import PathLike
from fem.formats import npz
from fem.mesh import Mesh
from fem.nodes import NodeSet
from fem.snapshots import pipeline, sources
from fem.snapshots.fields import Field
from fem.snapshots.layout import Layout
from fem.snapshots.samples import as_samples
from fem.space import FESpace

__all__ = ["FORMAT_VERSION", "Dataset", "InputPart", "as_samples", "space_from_arrays", "space_to_arrays"]

FORMAT_VERSION = 2  # which added several inputs, and dofs in an order of the user's own


@dataclass(frozen=True)
class InputPart:
    """One of a dataset's inputs: its `space` (`None` for parameters), its `columns` of `inputs`, and its `name`."""

    space: FESpace | None
    columns: slice
    name: str


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Dataset:
    """Snapshots of an operator, a row per sample.

    >>> fem.Dataset(np.ones((8, 2)), np.ones((8, 25)), output_space=fem.FESpace(fem.Mesh.grid(5, 5)))
    <Dataset: 8 samples, 2 parameters -> 25 dofs>

    Args:
        inputs: `(samples, input_space.dim)`, or `(samples, parameters)`; or a list of such arrays.
        outputs: `(samples, output_space.dim)`.
        input_space: the inputs' `FESpace`, or `None` for plain parameters; a list for several inputs.
        output_space: the outputs' `FESpace`; by default that of the first input field.
        input_names: a name for each input.
        output_name: the name of the output field.
        parameter_names: a name for each plain parameter, through all the inputs.

    Several inputs lie side by side in `inputs`, where `input_parts` finds them. A lone array is not copied.
    float32 stays so, and other real types become float64.
    """

    inputs: np.ndarray
    outputs: np.ndarray
    input_space: Any
    output_space: FESpace
    input_parts: tuple[InputPart, ...]
    output_name: str
    parameter_names: tuple[str, ...]
    _layouts: tuple[Layout | None, ...]  # in the user's files, of each input and then of the output

    def __init__(
        self,
        inputs: ArrayLike | Sequence[ArrayLike],
        outputs: ArrayLike,
        input_space: FESpace | Sequence[FESpace | None] | None = None,
        output_space: FESpace | None = None,
        *,
        input_names: Sequence[str] | None = None,
        output_name: str = "outputs",
        parameter_names: Sequence[str] = (),
    ) -> None:
        spaces, given = _separate(inputs, input_space)
        output_space = output_space or next((space for space in spaces if space is not None), None)
        if output_space is None:
            raise ValueError("A Dataset needs the space of its outputs: pass output_space=fem.FESpace(mesh).")
        roles = ["inputs"] if len(spaces) == 1 else [f"inputs_{i}" for i in range(len(spaces))]
        names = _names(roles if input_names is None else input_names, len(spaces), "input_names")
        blocks = [as_samples(*each) for each in zip(given, spaces, roles, strict=True)]
        y = as_samples(outputs, output_space, "outputs")
        for block, role in zip(blocks, roles, strict=True):
            if len(block) != len(y):
                raise ValueError(
                    f"The {role} hold {len(block)} samples and the outputs {len(y)}. Give one row of each per sample."
                )
        edges = [0, *accumulate(block.shape[1] for block in blocks)]
        count = sum(block.shape[1] for block, space in zip(blocks, spaces, strict=True) if space is None)
        vars(self).update(
            inputs=blocks[0] if len(blocks) == 1 else np.hstack(blocks),
            outputs=y,
            input_space=spaces[0] if len(spaces) == 1 else tuple(spaces),
            output_space=output_space,
            input_parts=tuple(map(InputPart, spaces, map(slice, edges, edges[1:]), names)),
            output_name=str(output_name),
            parameter_names=_names(parameter_names, count, "parameter_names") if len(parameter_names) else (),
            _layouts=(None,) * (len(spaces) + 1),
        )

    @property
    def input_layouts(self) -> tuple[Layout | None, ...]:
        """How each input lay in the files that `read` was given; `None` for parameters and for plain arrays."""
        return self._layouts[:-1]

    @property
    def output_layout(self) -> Layout | None:
        """Likewise for the outputs."""
        return self._layouts[-1]

    def __len__(self) -> int:
        return len(self.inputs)

    def take(self, rows: ArrayLike | slice) -> Dataset:
        """The samples at `rows` (indices, a mask or a slice), with the same spaces and names."""
        index = rows if isinstance(rows, slice) else np.atleast_1d(rows)
        if not isinstance(index, slice) and (index.ndim != 1 or index.dtype.kind not in "biu"):
            raise ValueError(f"`rows` must be one or more indices, or a mask; received {index.dtype} {index.shape}.")
        taken = copy.copy(self)
        vars(taken).update(inputs=self.inputs[index], outputs=self.outputs[index])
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
        return f"<Dataset: {len(self):,} samples, {sizes} -> {self.outputs.shape[1]:,} dofs>"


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
    vars(data)["_layouts"] = tuple(field.layout for field in fields)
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
    several, layouts = len(data.input_parts) > 1, {i: each for i, each in enumerate(data._layouts) if each}
    # A reader of version 1 would overlook the order of the user's dofs, and scramble predictions.
    version = 2 if several or not all(layout.in_order for layout in layouts.values()) else 1
    arrays = {"dataset_version": np.array(version), "inputs": data.inputs, "outputs": data.outputs}
    for i, layout in layouts.items():
        arrays |= layout.to_arrays(f"layout_{i}/")
    arrays |= space_to_arrays(data.output_space)
    arrays["input_names"] = np.array([part.name for part in data.input_parts])
    arrays["output_name"] = np.array(data.output_name)
    arrays["parameter_names"] = np.array(data.parameter_names, dtype=str)
    if several:
        arrays["input_ends"] = np.array([part.columns.stop for part in data.input_parts])
    for i, part in enumerate(data.input_parts):
        if part.space is not None:
            shared = getattr(part.space, "mesh", None) is getattr(data.output_space, "mesh", False)
            stored = space_to_arrays(part.space)
            arrays |= {_prefix(i) + k: v for k, v in stored.items() if not shared or k == "element"}
    return arrays


def _from_arrays(arrays: Mapping[str, np.ndarray], kind: type[Dataset]) -> Dataset:
    if "dataset_version" not in arrays:
        raise ValueError(
            f"it is not a saved Dataset; it holds {list(arrays)}. "
            "Read your own arrays with Dataset.read(mesh=, inputs=, outputs=)."
        )
    npz.check_version(arrays, "dataset_version", FORMAT_VERSION)
    output_space, x = space_from_arrays(arrays), arrays["inputs"]
    blocks = np.split(x, arrays["input_ends"][:-1], axis=1) if "input_ends" in arrays else [x]
    spaces = [_input_space(arrays, _prefix(i), output_space) for i in range(len(blocks))]
    names = {k: arrays[k].tolist() for k in ("input_names", "output_name", "parameter_names") if k in arrays}
    data = kind(blocks, arrays["outputs"], spaces, output_space, **names)
    layouts = (Layout.from_arrays(arrays, f"layout_{i}/", s) for i, s in enumerate([*spaces, output_space]))
    vars(data)["_layouts"] = tuple(layouts)
    return data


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


def _input_space(arrays: Mapping[str, Any], prefix: str, output_space: FESpace) -> Any:
    if f"{prefix}points" in arrays or f"{prefix}nodes" in arrays:
        return space_from_arrays(arrays, prefix)
    if f"{prefix}element" not in arrays:
        return None
    element = arrays[f"{prefix}element"]
    return output_space if np.array_equal(element, arrays["element"]) else FESpace(output_space.mesh, *element.tolist())
