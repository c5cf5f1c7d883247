"""What an exported model's columns mean, in files that need none of our code: JSON, NumPy and VTK.

`fields.json` has `format_version`, the `inputs` and the `output`. Each of these has:

- `name`, `kind`, and `columns`: from, and up to but without;
- for parameters, their `names`;
- for a field, its `degree`, `components`, `bubble`, `mesh`, and which array has its `nodes`.

With named outputs or time (version 2), `outputs` is a list, a `kind` may be `numbers` or `history`, and an output in
time has its `times` and the `span` that was trained on.

`fields.npz` has the coordinates of each column as `output_nodes` (or `output_0_nodes`), `input_0_nodes` and so on;
`mesh_points` and `mesh_cells`; and `mesh_source_indices`, each vertex's number in the user's mesh file. Inputs on other
meshes add `mesh_1.vtu`, `mesh_1_points` and so on.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from fem.dataset import Dataset, is_named
from fem.mesh import Mesh

from ..surrogate.surrogate import Steps

FORMAT = "keras-minn fields"
FORMAT_VERSION = 2  # it has a list of `outputs`, which may be in time; one steady field is still written as 1
_DESCRIPTION, _ARRAYS = "fields.json", "fields.npz"


def field_files(dataset: Dataset, prefix: str = "") -> list[str]:
    """The names of the files that `write_fields` writes."""
    return [prefix + name for name in (_DESCRIPTION, _ARRAYS, *(f"{key}.vtu" for key in _meshes(dataset)))]


def write_fields(dataset: Dataset, folder: Path, steps: Steps, prefix: str = "") -> None:
    """Describe the inputs and outputs of `dataset`, and a model's `steps`, in files whose names start with `prefix`."""
    folder.mkdir(exist_ok=True)
    meshes = _meshes(dataset)
    arrays: dict[str, Any] = {}
    for key, mesh in meshes.items():
        mesh.write(folder / f"{prefix}{key}.vtu", overwrite=True)
        arrays |= {f"{key}_{name}": getattr(mesh, name) for name in ("points", "cells", "source_indices")}

    def field(space: Any, key: str) -> dict[str, Any]:
        arrays[f"{key}_nodes"] = space.nodes
        entry = {"kind": "field", "nodes": f"{key}_nodes"}
        if hasattr(space, "mesh"):  # a NodeSet has none
            mesh = next(name for name, mesh in meshes.items() if _same(mesh, space.mesh))
            entry |= {"mesh": mesh, "degree": space.degree, "components": space.components, "bubble": space.bubble}
        return entry

    entry: dict[str, Any]
    inputs, names = [], list(dataset.parameter_names)
    for k, part in enumerate(dataset.input_parts):
        start, stop = part.columns.start, part.columns.stop
        if part.space is None:
            entry, names = {"kind": "parameters", "names": names[: stop - start]}, names[stop - start :]
            entry |= {"kind": "history", "loads": part.loads} if part.loads else {}
        else:
            entry = field(part.space, f"input_{k}")
        inputs.append({"name": part.name, "columns": [start, stop], **entry})
    plain, outputs = dataset.times is None and not is_named(dataset), []
    for k, output in enumerate(dataset.output_parts):
        entry = field(output.space, "output" if plain else f"output_{k}") if output.space else {"kind": "numbers"}
        if output.times is not None:
            times = np.nanmax(np.atleast_2d(output.times), axis=0) if steps[0] is None else steps[0]
            entry |= {"times": times.tolist(), "span": times[-1] if steps[1] is None else steps[1]}
        outputs.append({"name": output.name, "columns": [0, output.dim], **entry})
    description = {
        "format": FORMAT,
        "format_version": 1 if plain else FORMAT_VERSION,
        "inputs": inputs,
        **({"output": outputs[0]} if plain else {"outputs": outputs}),
        "meshes": {key: {"file": f"{prefix}{key}.vtu", "cell_type": mesh.cell_type} for key, mesh in meshes.items()},
        "arrays": prefix + _ARRAYS,
    }
    np.savez(folder / f"{prefix}{_ARRAYS}", **arrays)
    (folder / f"{prefix}{_DESCRIPTION}").write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")


def _meshes(dataset: Dataset) -> dict[str, Mesh]:
    """The distinct meshes, the outputs' first."""
    meshes: dict[str, Mesh] = {}
    for space in (*(part.space for part in dataset.output_parts), *(part.space for part in dataset.input_parts)):
        mesh = getattr(space, "mesh", None)
        if mesh is not None and not any(_same(mesh, other) for other in meshes.values()):
            meshes[f"mesh_{len(meshes)}" if meshes else "mesh"] = mesh
    return meshes


def _same(a: Mesh, b: Mesh) -> bool:
    return all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("points", "cells", "source_indices"))
