"""Reading and writing single files of meshes and arrays."""

import numpy as np

from fem.files import PathLike
from fem.mesh import read_mesh, write_mesh
from fem.snapshots import sources

__all__ = ["read_array", "read_mesh", "write_mesh"]


def read_array(spec: PathLike) -> np.ndarray:
    """The array in a file, as stored. `"data.npz:inputs"` names one of several.

    A table gives its numbers without its columns of labels. A folder, a pattern or a time series gives a row a sample.
    """
    return sources.load_array(spec)
