"""What an exported model's columns mean, in files that need none of our code: JSON, NumPy and VTK.

`fields.json` has `format_version`, the `inputs` and the `output`. Each of these has:

- `name`, `kind`, and `columns`: from, and up to but without;
- for parameters, their `names`, and any `categories`: each has a `name`, its `levels`, and for each level one of the
  `columns` of all inputs. A row must hold 1 in one of those and 0 in the others;
- for an input that changes at every step, how many `loads` a step has;
- for a field, its `degree`, `components`, `bubble`, `mesh`, and which array has its `nodes`.

With named outputs or time (version 2), `outputs` is a list, a `kind` may be `numbers` or `history`, and an output in
time has its `times` and the `span` that was trained on.

`fields.npz` has the coordinates of each column as `output_nodes` (or `output_0_nodes`), `input_0_nodes` and so on;
`mesh_points` and `mesh_cells`; and `mesh_source_indices`, each vertex's number in the user's mesh file. Inputs on other
meshes add `mesh_1.vtu`, `mesh_1_points` and so on.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from fem.checks import narrowed
from fem.dataset import Dataset, is_named
from fem.mesh import Mesh
from fem.output import Output

from ..engines import Steps

FORMAT = "keras-minn fields"
FORMAT_VERSION = 2  # it has a list of `outputs`, which may be in time; one steady field is still written as 1
_DESCRIPTION = "fields.json"
_ARRAYS = "fields.npz"
_MESH_ARRAYS = "points", "cells", "source_indices"

Entry = dict[str, Any]  # an object of `fields.json`
DescribeField = Callable[[Any, str], Entry]  # it stores the nodes of a space under a key, and returns the entry


def field_files(dataset: Dataset, prefix: str = "") -> list[str]:
    """The names of the files that `write_fields` writes."""
    return [prefix + name for name in (_DESCRIPTION, _ARRAYS, *(f"{key}.vtu" for key in _meshes(dataset)))]


def write_fields(dataset: Dataset, folder: Path, steps: Steps, prefix: str = "") -> None:
    """Describe the inputs and outputs of `dataset`, and a model's `steps`, in files whose names start with `prefix`."""
    folder.mkdir(exist_ok=True)
    meshes = _meshes(dataset)
    arrays: dict[str, Any] = {}
    files = {}
    for key, mesh in meshes.items():
        mesh.write(folder / f"{prefix}{key}.vtu", overwrite=True)
        files[key] = {"file": f"{prefix}{key}.vtu", "cell_type": mesh.cell_type}
        arrays |= {f"{key}_{name}": narrowed(getattr(mesh, name)) for name in _MESH_ARRAYS}

    def field(space: Any, key: str) -> Entry:
        arrays[f"{key}_nodes"] = space.nodes
        entry = {"kind": "field", "nodes": f"{key}_nodes"}
        if hasattr(space, "mesh"):  # a NodeSet has none
            mesh = next(name for name, mesh in meshes.items() if _same(mesh, space.mesh))
            entry |= {"mesh": mesh, "degree": space.degree, "components": space.components, "bubble": space.bubble}
        return entry

    description: Entry = {"format": FORMAT, "format_version": FORMAT_VERSION, "inputs": _inputs(dataset, field)}
    if dataset.times is None and not is_named(dataset):
        description["format_version"] = 1
        description["output"] = _output(dataset.output_parts[0], "output", steps, field)
    else:
        outputs = enumerate(dataset.output_parts)
        description["outputs"] = [_output(output, f"output_{k}", steps, field) for k, output in outputs]
    description |= {"meshes": files, "arrays": prefix + _ARRAYS}
    np.savez(folder / f"{prefix}{_ARRAYS}", **arrays)
    (folder / f"{prefix}{_DESCRIPTION}").write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")


def _inputs(dataset: Dataset, field: DescribeField) -> list[Entry]:
    entries = []
    names = iter(dataset.parameter_names)
    for k, part in enumerate(dataset.input_parts):
        entry: Entry = {"name": part.name, "columns": [part.columns.start, part.columns.stop]}
        if part.space is not None:
            entry |= field(part.space, f"input_{k}")
        else:
            entry["kind"] = "history" if part.loads else "parameters"
            entry["names"] = list(islice(names, part.columns.stop - part.columns.start))
        own = [each for each in dataset.categories if part.columns.start <= each.columns[0] < part.columns.stop]
        if own:
            entry["categories"] = [asdict(category) for category in own]
        if part.loads:
            entry["loads"] = part.loads
        entries.append(entry)
    return entries


def _output(output: Output, key: str, steps: Steps, field: DescribeField) -> Entry:
    entry: Entry = {"name": output.name, "columns": [0, output.dim]}
    entry |= field(output.space, key) if output.space else {"kind": "numbers"}
    if output.times is not None:
        times, span = steps
        if times is None:  # the model is the user's own, and has the steps of the data
            times = np.nanmax(np.atleast_2d(output.times), axis=0)
        entry["times"] = times.tolist()
        entry["span"] = times[-1] if span is None else span
    return entry


def _meshes(dataset: Dataset) -> dict[str, Mesh]:
    """The distinct meshes, the outputs' first."""
    meshes: dict[str, Mesh] = {}
    spaces = [part.space for part in dataset.output_parts] + [part.space for part in dataset.input_parts]
    for space in spaces:
        mesh = getattr(space, "mesh", None)
        if mesh is not None and not any(_same(mesh, other) for other in meshes.values()):
            meshes[f"mesh_{len(meshes)}" if meshes else "mesh"] = mesh
    return meshes


def _same(a: Mesh, b: Mesh) -> bool:
    return a is b or all(np.array_equal(getattr(a, name), getattr(b, name)) for name in _MESH_ARRAYS)
