"""A `Dataset` as plain arrays. Version 2 added several inputs, and dofs in an order of the user's own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fem.io import npz
from fem.io.snapshots.layout import Layout
from fem.mesh import Mesh
from fem.nodes import NodeSet
from fem.space import FESpace

if TYPE_CHECKING:
    from fem.dataset import Dataset

FORMAT_VERSION = 2


def to_arrays(data: Dataset) -> dict[str, np.ndarray]:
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


def from_arrays(arrays: Mapping[str, np.ndarray], kind: type[Dataset]) -> Dataset:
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
        arrays = {**space.mesh.to_arrays(), "element": np.array(_element(space))}
    return {prefix + name: array for name, array in arrays.items()}


def space_from_arrays(arrays: Mapping[str, Any], prefix: str = "") -> Any:
    """The `FESpace` or `NodeSet` that `space_to_arrays` stored."""
    if prefix:
        arrays = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
    if "nodes" in arrays:
        return NodeSet(arrays["nodes"], arrays["spacing"])
    return FESpace(Mesh.from_arrays(arrays), *np.asarray(arrays["element"]).tolist())


def _element(space: FESpace) -> tuple[int, int, int]:
    return space.degree, space.components, int(space.bubble)


def _prefix(part: int) -> str:
    return f"input_space_{part}/" if part else "input_space/"


def _input_space(arrays: Mapping[str, Any], prefix: str, output_space: FESpace) -> Any:
    if f"{prefix}points" in arrays or f"{prefix}nodes" in arrays:
        return space_from_arrays(arrays, prefix)
    if f"{prefix}element" not in arrays:
        return None
    element = arrays[f"{prefix}element"]
    return output_space if np.array_equal(element, arrays["element"]) else FESpace(output_space.mesh, *element.tolist())
