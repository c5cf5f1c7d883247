"""A dataset as the plain arrays of its `.npz` file. A file gets the oldest version that can hold it.

The arrays, none of them pickled, are:

- `dataset_version`: 1; 2 with several inputs or dofs in an order of their own; 3 with named outputs, time or node
  numbers; 4 with shapes.
- `inputs`, `outputs`: a row for each sample.
- `points`, `cells`, `cell_type`: the outputs' mesh, so `Mesh.read` opens the file too.
- `boundary_names`, `boundary_0`, ..., `region_names`, `region_0`, ...: its named boundaries and regions.
- `source_...`, `vertex_of_source`: its original numbering.
- `element`: the degree, components and bubble of the output space.
- `input_space/...`: the same for the inputs; `element` alone on a shared mesh, and nothing for parameters.
- `input_names`, `output_name`, `parameter_names`.
- `input_ends`, `layout_0/...`: where each of several inputs ends, and how the user's arrays were ordered.
- `mesh_0/...`, `same_cells`: where shapes vary, each sample's mesh. The rows of `inputs` and `outputs` then lie end to
  end.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem._source import ID_KEYS
from fem.formats import npz
from fem.mesh import Mesh
from fem.nodes import NodeSet
from fem.shapes import space_on
from fem.snapshots.layout import Layout
from fem.space import FESpace

# 2 added several inputs, and dofs in an order of the user's own; 3 added named outputs, time, and node numbers;
# 4 added a mesh for each sample.
FORMAT_VERSION = 4


def to_arrays(data: Any) -> dict[str, np.ndarray]:
    """What the file of a `Dataset` holds."""
    several, outputs, named = len(data.input_parts) > 1, data.output_parts, isinstance(data.outputs, dict)
    layouts = {i: each for i, each in enumerate([*data.input_layouts, *(part.layout for part in outputs)]) if each}
    # A reader of version 1 would overlook the order of the user's dofs, and scramble predictions.
    version = 2 if several or not all(layout.in_order for layout in layouts.values()) else 1
    arrays = {"inputs": data.inputs}
    for i, layout in layouts.items():
        arrays |= layout.to_arrays(f"layout_{i}/")
    arrays |= {f"outputs_{i}" if i else "outputs": part.values for i, part in enumerate(outputs)}
    # The first field's space has no prefix, and others on its mesh store only their element.
    first = next((part.space for part in outputs if part.space), None)
    arrays |= space_to_arrays(first) if first else {}
    if named:
        arrays["output_names"] = np.array([part.name for part in outputs])
    if data.times is not None:
        arrays |= {"times": data.times, "loads": np.array([part.loads for part in data.input_parts])}
    arrays["input_names"] = np.array([part.name for part in data.input_parts], dtype=str)
    arrays["output_name"] = np.array(data.output_name)
    arrays["parameter_names"] = np.array(data.parameter_names, dtype=str)
    if several:
        arrays["input_ends"] = np.array([part.columns.stop for part in data.input_parts])
    spaces = {_prefix(i): part.space for i, part in enumerate(data.input_parts)}
    spaces |= {f"output_space_{i}/": part.space for i, part in enumerate(outputs) if named}
    for prefix, space in spaces.items():
        if space is not None:
            shared = getattr(space, "mesh", None) is getattr(first, "mesh", False)
            arrays |= {prefix + k: v for k, v in space_to_arrays(space).items() if not shared or k == "element"}
    numbered = any(name.rpartition("/")[2] in (*ID_KEYS, "ids") for name in arrays)
    version = 3 if named or data.times is not None or numbered else version
    if data.meshes is not None:
        version, arrays = 4, arrays | _shapes_to_arrays(data)
    return {"dataset_version": np.array(version), **arrays}


def _shapes_to_arrays(data: Any) -> dict[str, np.ndarray]:
    """The rows of the inputs and of each output lie end to end."""
    arrays = {"inputs": np.concatenate(data.inputs), "same_cells": np.array(data.same_cells)}
    arrays["input_ends"] = np.array([part.columns.stop for part in data.input_parts], int)
    for i, part in enumerate(data.output_parts):
        arrays[f"outputs_{i}" if i else "outputs"] = np.concatenate(part.values)
    for k, mesh in enumerate(data.meshes):
        arrays |= {f"mesh_{k}/{name}": array for name, array in mesh.to_arrays().items()}
    return arrays


def _shapes_from_arrays(arrays: Mapping[str, np.ndarray], given: dict[str, Any]) -> dict[str, Any]:
    """The meshes, and the rows cut to fit them."""
    stored: dict[int, dict[str, np.ndarray]] = {}
    for folder, _, name in (key.partition("/") for key in arrays if key.startswith("mesh_") and "/" in key):
        stored.setdefault(int(folder.removeprefix("mesh_")), {})[name] = arrays[f"{folder}/{name}"]
    meshes = [Mesh.from_arrays(stored[k]) for k in range(len(stored))]

    def rows(flat: np.ndarray, spaces: Sequence[Any], widths: Sequence[int]) -> list[list[np.ndarray]]:
        sizes = [space_on(s, mesh).dim if s else n for mesh in meshes for s, n in zip(spaces, widths, strict=True)]
        pieces = np.split(flat, np.cumsum(sizes, dtype=int)[:-1])
        return [pieces[i :: len(spaces)] for i in range(len(spaces))]

    def output(flat: np.ndarray, space: Any) -> list[np.ndarray]:
        return rows(flat, [space], [len(flat) // len(meshes)])[0]

    inputs = rows(arrays["inputs"], given["input_space"], np.diff(arrays["input_ends"], prepend=0).tolist())
    y, space = given["outputs"], given["output_space"]
    outputs = {name: output(y[name], space[name]) for name in y} if isinstance(y, dict) else output(y, space)
    return given | {"inputs": inputs or None, "outputs": outputs, "meshes": meshes}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The arguments of the `Dataset` that a file holds."""
    if "dataset_version" not in arrays:
        raise ValueError(
            f"it is not a saved Dataset; it holds {list(arrays)}. "
            "Read your own arrays with Dataset.read(mesh=, inputs=, outputs=)."
        )
    npz.check_version(arrays, "dataset_version", FORMAT_VERSION)
    x, named, times = arrays["inputs"], "output_names" in arrays, arrays.get("times")
    first = None if named and not {"element", "nodes"} & set(arrays) else space_from_arrays(arrays)
    shapes = "same_cells" in arrays
    blocks = np.split(x, arrays["input_ends"][:-1], axis=1) if "input_ends" in arrays and not shapes else [x]
    spaces = [_stored_space(arrays, _prefix(i), first) for i in range(len(arrays["input_ends"] if shapes else blocks))]
    for i in np.flatnonzero(arrays.get("loads", ())):
        blocks[i] = blocks[i].reshape(len(x), arrays["times"].shape[-1], -1)
    outputs: Any = arrays["outputs"]
    output_space = first
    if named:
        own = list(enumerate(arrays["output_names"].tolist()))
        outputs = {name: arrays[f"outputs_{i}"] if i else outputs for i, name in own}
        output_space = {name: _stored_space(arrays, f"output_space_{i}/", first) for i, name in own}
    names = {k: arrays[k].tolist() for k in ("input_names", "output_name", "parameter_names") if k in arrays}
    given = dict(inputs=blocks, outputs=outputs, input_space=spaces, output_space=output_space, times=times, **names)
    return _shapes_from_arrays(arrays, given) if shapes else given


def layouts_from_arrays(arrays: Mapping[str, np.ndarray], spaces: Sequence[Any]) -> list[Layout | None]:
    """Those of the inputs and then of the outputs, which lie in these spaces."""
    return [Layout.from_arrays(arrays, f"layout_{i}/", space) for i, space in enumerate(spaces)]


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
