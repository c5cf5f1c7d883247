"""What an exported model's columns mean, in files that need none of our code: JSON, NumPy and VTK."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from fem import Dataset, Mesh

FORMAT = "keras-minn fields"
FORMAT_VERSION = 1
_DESCRIPTION, _ARRAYS = "fields.json", "fields.npz"


def field_files(dataset: Dataset, prefix: str = "") -> list[str]:
    """The names of the files that `write_fields` writes."""
    return [prefix + name for name in (_DESCRIPTION, _ARRAYS, *(f"{key}.vtu" for key in _meshes(dataset)))]


def write_fields(dataset: Dataset, folder: Path, prefix: str = "") -> None:
    """Describe the inputs and the output of `dataset` in `folder`, in files whose names start with `prefix`."""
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

    inputs, names = [], list(dataset.parameter_names)
    for k, part in enumerate(dataset.input_parts):
        start, stop = part.columns.start, part.columns.stop
        if part.space is None:
            entry, names = {"kind": "parameters", "names": names[: stop - start]}, names[stop - start :]
        else:
            entry = field(part.space, f"input_{k}")
        inputs.append({"name": part.name, "columns": [start, stop], **entry})
    space = dataset.output_space
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "inputs": inputs,
        "output": {"name": dataset.output_name, "columns": [0, space.dim], **field(space, "output")},
        "meshes": {key: {"file": f"{prefix}{key}.vtu", "cell_type": mesh.cell_type} for key, mesh in meshes.items()},
        "arrays": prefix + _ARRAYS,
    }
    np.savez(folder / f"{prefix}{_ARRAYS}", **arrays)
    (folder / f"{prefix}{_DESCRIPTION}").write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")


def _meshes(dataset: Dataset) -> dict[str, Mesh]:
    """The distinct meshes, the output's first."""
    meshes: dict[str, Mesh] = {}
    for space in (dataset.output_space, *(part.space for part in dataset.input_parts)):
        mesh = getattr(space, "mesh", None)
        if mesh is not None and not any(_same(mesh, other) for other in meshes.values()):
            meshes[f"mesh_{len(meshes)}" if meshes else "mesh"] = mesh
    return meshes


def _same(a: Mesh, b: Mesh) -> bool:
    return all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("points", "cells", "source_indices"))
