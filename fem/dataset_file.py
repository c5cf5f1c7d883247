"""A dataset as the plain arrays of its `.npz` file. A file gets the oldest version that can hold it.

The arrays, none of them pickled, are:

- `dataset_version`: 1; 2 with several inputs or dofs in an order of their own; 3 with named outputs, time or node
  numbers; 4 with shapes; 5 with shapes in time, `categories`, named components or complex values.
- `inputs`, `outputs`: a row for each sample.
- `points`, `cells`, `cell_type`: the outputs' mesh, so `Mesh.read` opens the file too.
- `boundary_names`, `boundary_0`, ..., `region_names`, `region_0`, ...: its named boundaries and regions.
- `source_...`, `vertex_of_source`: its original numbering.
- `element`: the degree, components and bubble of the output space.
- `input_space/...`: the same for the inputs; `element` alone on a shared mesh, and nothing for parameters.
- `input_names`, `output_name`, `parameter_names`.
- `output_names`, `outputs_1`, ..., `output_space_0/...`: named outputs and their spaces.
- `component_names_0`, ...: the names of an output's components, if it has any.
- `times`, `loads`: the times of the steps, and for each input how many numbers it has a step, if it changes in time.
- `input_ends`, `layout_0/...`: where each of several inputs ends, and how the user's arrays were ordered.
- `mesh_0/...`, `same_cells`: where shapes vary, each sample's mesh. The rows of `inputs` and `outputs` then lie end to
  end.
- `outputs_in_time`: with shapes in time, whether each output has steps. A sample's steps then lie end to end too.
- `categories`: for each parameter the number of its category, or -1. It is stored only if the names and the values do
  not show that, as in a few samples of a larger set.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem._source import ID_KEYS
from fem.categories import named_categories
from fem.checks import narrowed
from fem.dataset_contents import Contents, parameter_columns
from fem.formats import npz
from fem.mesh import Mesh
from fem.nodes import NodeSet
from fem.shapes import space_on, stacked
from fem.snapshots.layout import Layout
from fem.space import FESpace

FORMAT_VERSION = 5

Arrays = Mapping[str, np.ndarray]


def to_arrays(data: Contents) -> dict[str, np.ndarray]:
    """What the file of a `Dataset` holds."""
    arrays = _value_arrays(data) | _name_arrays(data) | _space_arrays(data)
    for i, layout in enumerate(_layouts(data)):
        if layout:
            arrays |= layout.to_arrays(f"layout_{i}/")
    if data.times is not None:
        arrays["times"] = data.times
        arrays["loads"] = np.array([part.loads for part in data.input_parts], int)
    if len(data.input_parts) > 1 or data.meshes is not None:
        arrays["input_ends"] = np.array([part.columns.stop for part in data.input_parts], int)
    if data.meshes is not None:
        arrays |= _shape_arrays(data)
    if data.categories != data.found_categories():
        arrays["categories"] = _category_numbers(data)
    return {"dataset_version": np.array(_oldest_version(data, arrays)), **arrays}


def _oldest_version(data: Contents, arrays: Arrays) -> int:
    is_complex = any(layout and layout.is_complex for layout in _layouts(data))
    has_component_names = any(part.component_names for part in data.output_parts)
    has_changing_fields = any(part.space and part.loads for part in data.input_parts)
    if "categories" in arrays or is_complex or has_component_names or has_changing_fields:
        return 5
    if data.meshes is not None:
        return 4 if data.times is None else 5
    has_node_numbers = any(name.rpartition("/")[2] in (*ID_KEYS, "ids") for name in arrays)
    if data.named or data.times is not None or has_node_numbers:
        return 3
    # A reader of version 1 would overlook the order of the user's dofs, and scramble predictions.
    reordered = any(layout and not layout.in_order for layout in _layouts(data))
    return 2 if len(data.input_parts) > 1 or reordered else 1


def _category_numbers(data: Contents) -> np.ndarray:
    numbers = np.full(len(parameter_columns(data.input_parts)), -1)
    for number, category in enumerate(data.categories):
        numbers[list(category.columns)] = number
    return numbers


def _layouts(data: Contents) -> list[Layout | None]:
    return [*data.input_layouts, *(part.layout for part in data.output_parts)]


def _value_arrays(data: Contents) -> dict[str, np.ndarray]:
    arrays = {"inputs": data.inputs}
    for i, part in enumerate(data.output_parts):
        arrays[_output_key(i)] = part.values
    if data.meshes is None:
        return arrays
    return {key: np.concatenate([sample.ravel() for sample in values]) for key, values in arrays.items()}


def _name_arrays(data: Contents) -> dict[str, np.ndarray]:
    arrays = {
        "input_names": np.array([part.name for part in data.input_parts], dtype=str),
        "output_name": np.array(data.output_name),
        "parameter_names": np.array(data.parameter_names, dtype=str),
    }
    if data.named:
        arrays["output_names"] = np.array([part.name for part in data.output_parts])
    for i, part in enumerate(data.output_parts):
        if part.component_names:
            arrays[f"component_names_{i}"] = np.array(part.component_names)
    return arrays


def _space_arrays(data: Contents) -> dict[str, np.ndarray]:
    """The first output field's space has no prefix, and others on its mesh store only their element."""
    first = next((part.space for part in data.output_parts if part.space), None)
    arrays = space_to_arrays(first) if first else {}
    spaces = {_input_prefix(i): part.space for i, part in enumerate(data.input_parts)}
    if data.named:
        spaces |= {f"output_space_{i}/": part.space for i, part in enumerate(data.output_parts)}
    for prefix, space in spaces.items():
        if isinstance(space, FESpace) and isinstance(first, FESpace) and space.mesh is first.mesh:
            arrays[f"{prefix}element"] = _element(space)
        elif space is not None:
            arrays |= space_to_arrays(space, prefix)
    return arrays


def _shape_arrays(data: Contents) -> dict[str, np.ndarray]:
    arrays = {"same_cells": np.array(data.same_cells)}
    if data.times is not None:
        arrays["outputs_in_time"] = np.array([part.times is not None for part in data.output_parts])
    for k, mesh in enumerate(data.meshes):
        arrays |= {f"mesh_{k}/{name}": array for name, array in mesh.to_arrays().items()}
    return arrays


def from_arrays(arrays: Arrays) -> dict[str, Any]:
    """The keywords of the `Dataset` that a file holds."""
    if "dataset_version" not in arrays:
        raise ValueError(
            f"it is not a saved Dataset; it holds {list(arrays)}. "
            "Read your own arrays with Dataset.read(mesh=, inputs=, outputs=)."
        )
    npz.check_version(arrays, "dataset_version", FORMAT_VERSION)
    named = "output_names" in arrays
    has_output_field = not named or "element" in arrays or "nodes" in arrays
    first = space_from_arrays(arrays) if has_output_field else None
    meshes = _stored_meshes(arrays) if "same_cells" in arrays else None
    input_count = len(arrays["input_ends"]) if "input_ends" in arrays else 1
    input_spaces = [_stored_space(arrays, _input_prefix(i), first) for i in range(input_count)]
    arguments: dict[str, Any] = {
        "inputs": _stored_inputs(arrays, input_spaces, meshes) or None,
        "input_space": input_spaces,
        "times": arrays.get("times"),
        "meshes": meshes,
    }
    for key in ("input_names", "output_name", "parameter_names"):
        if key in arrays:
            arguments[key] = arrays[key].tolist()
    if not named:
        return arguments | {"outputs": _stored_output(arrays, 0, first, meshes), "output_space": first}
    outputs = {}
    spaces = {}
    for i, name in enumerate(arrays["output_names"].tolist()):
        spaces[name] = _stored_space(arrays, f"output_space_{i}/", first)
        outputs[name] = _stored_output(arrays, i, spaces[name], meshes)
    return arguments | {"outputs": outputs, "output_space": spaces}


def completed(data: Contents, arrays: Arrays) -> Contents:
    """The contents with what the file holds beyond the keywords: layouts, categories, and what is known of cells."""
    if "categories" in arrays:
        numbers = arrays["categories"]
        if numbers.shape != parameter_columns(data.input_parts).shape:
            raise ValueError("its categories do not fit its parameters. Save it again.")
        groups = [tuple(np.flatnonzero(numbers == number).tolist()) for number in np.unique(numbers[numbers >= 0])]
        data = replace(data, categories=named_categories(groups, data.parameter_names))
    spaces: list[Any] = [part.space for part in data.input_parts]
    spaces += [part.space for part in data.output_parts]
    layouts = [Layout.from_arrays(arrays, f"layout_{i}/", space) for i, space in enumerate(spaces)]
    same_cells = data.same_cells and bool(arrays.get("same_cells", True))
    names = [_component_names(arrays, i, part.space) for i, part in enumerate(data.output_parts) if part.space]
    return replace(data.with_layouts(layouts).with_component_names(names), same_cells=same_cells)


def _component_names(arrays: Arrays, i: int, space: Any) -> tuple[str, ...]:
    names = tuple(map(str, np.ravel(arrays.get(f"component_names_{i}", ()))))
    if names and len(names) != getattr(space, "components", 1):
        raise ValueError(f"its component_names_{i} do not fit their field. Save it again.")
    return names


def _stored_meshes(arrays: Arrays) -> list[Mesh]:
    stored: dict[int, dict[str, np.ndarray]] = {}
    for key in arrays:
        folder, _, name = key.partition("/")
        if folder.startswith("mesh_") and name:
            number = int(folder.removeprefix("mesh_"))
            stored.setdefault(number, {})[name] = arrays[key]
    return [Mesh.from_arrays(stored[k]) for k in range(len(stored))]


def _stored_inputs(arrays: Arrays, spaces: Sequence[Any], meshes: Sequence[Mesh] | None) -> list[Any]:
    """For each input, its values in all samples."""
    values = arrays["inputs"]
    in_time = np.flatnonzero(arrays.get("loads", ())).tolist()
    steps = [arrays["times"].shape[-1] if i in in_time else 1 for i in range(len(spaces))]
    blocks: list[Any]
    if meshes is not None:
        widths = np.diff(arrays["input_ends"], prepend=0).tolist()
        blocks = _cut_inputs(values, spaces, widths, steps, meshes)
    elif "input_ends" in arrays:
        blocks = np.split(values, arrays["input_ends"][:-1], axis=1)
    else:
        blocks = [values]
    for i in in_time:
        blocks[i] = stacked([np.reshape(run, (steps[i], -1)) for run in blocks[i]])
    return blocks


def _cut_inputs(
    flat: np.ndarray, spaces: Sequence[Any], widths: Sequence[int], steps: Sequence[int], meshes: Sequence[Mesh]
) -> list[Any]:
    """For each input, its rows, from all rows end to end. Plain numbers have the same `widths` in every sample."""
    sizes = []
    for mesh in meshes:
        for space, width, count in zip(spaces, widths, steps, strict=True):
            sizes.append(width if space is None else count * space_on(space, mesh).dim)
    pieces = _cut(flat, sizes)
    return [pieces[i :: len(spaces)] for i in range(len(spaces))]


def _stored_output(arrays: Arrays, i: int, space: Any, meshes: Sequence[Mesh] | None) -> np.ndarray | list[np.ndarray]:
    """The values of output `i` in all samples."""
    values = arrays[_output_key(i)]
    if meshes is None:
        return values
    in_time = "times" in arrays and arrays["outputs_in_time"][i]
    steps = arrays["times"].shape[-1] if in_time else 1
    if space is None:
        sizes = [len(values) // len(meshes)] * len(meshes)
    else:
        sizes = [steps * space_on(space, mesh).dim for mesh in meshes]
    samples = _cut(values, sizes)
    return [sample.reshape(steps, -1) for sample in samples] if in_time else samples


def _cut(flat: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    return np.split(flat, np.cumsum(sizes, dtype=int)[:-1])


def space_to_arrays(space: FESpace | NodeSet, prefix: str = "") -> dict[str, np.ndarray]:
    """A space as plain arrays, whose names start with `prefix`."""
    if isinstance(space, NodeSet):
        arrays = {"nodes": space.nodes, "spacing": space.spacing}
    else:
        arrays = {name: narrowed(array) for name, array in space.mesh.to_arrays().items()}
        arrays["element"] = _element(space)
    return {prefix + name: array for name, array in arrays.items()}


def space_from_arrays(arrays: Mapping[str, Any], prefix: str = "") -> Any:
    """The `FESpace` or `NodeSet` that `space_to_arrays` stored."""
    if prefix:
        arrays = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
    if "nodes" in arrays:
        return NodeSet(arrays["nodes"], arrays["spacing"])
    return FESpace(Mesh.from_arrays(arrays), *np.asarray(arrays["element"]).tolist())


def _element(space: FESpace) -> np.ndarray:
    return np.array([space.degree, space.components, space.bubble])


def _output_key(part: int) -> str:
    return f"outputs_{part}" if part else "outputs"


def _input_prefix(part: int) -> str:
    return f"input_space_{part}/" if part else "input_space/"


def _stored_space(arrays: Mapping[str, Any], prefix: str, first: Any) -> Any:
    """The space under `prefix`, which may lie on the mesh of the `first`. Plain numbers have none."""
    if f"{prefix}points" in arrays or f"{prefix}nodes" in arrays:
        return space_from_arrays(arrays, prefix)
    if f"{prefix}element" not in arrays:
        return None
    element = arrays[f"{prefix}element"]
    return first if np.array_equal(element, arrays["element"]) else FESpace(first.mesh, *element.tolist())
