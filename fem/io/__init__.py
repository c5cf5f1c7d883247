"""Mesh and snapshot files, one format family a module."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fem.files import PathLike
from fem.io import mesh_formats, npz
from fem.io.mesh_formats import read_mesh
from fem.io.snapshots import sources
from fem.mesh import Mesh

__all__ = ["read_array", "read_mesh", "write_mesh"]

_MESH_WRITERS = {".npz": npz.write_mesh}


def read_array(spec: PathLike) -> np.ndarray:
    """The array in a file, as stored. `"data.npz:inputs"` names one of several.

    A table gives its numbers without its columns of labels. A folder, a pattern or a time series gives a row a sample.
    """
    return sources.load_array(spec)


def write_mesh(mesh: Mesh, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a mesh in the format that the suffix names."""
    file = Path(path)
    _MESH_WRITERS.get(file.suffix.lower(), mesh_formats.write_mesh)(mesh, file, overwrite)
