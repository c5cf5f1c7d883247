"""The norm that a mass matrix `M` defines: `|u|^2 = u^T M u`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Values in one block of rows: 2 MB in float64, so that a block and its product stay in the cache.
_BLOCK_VALUES = 2**18


def squared_norms(matrix: Any, rows: ArrayLike, components: int = 1) -> np.ndarray:
    """`u^T M u` in float64 for each row `u` of a 2D array, where `M` is a sparse positive semidefinite matrix.

    With several interleaved `components`, `M` is the matrix of one, and their squares are summed.
    A row that holds NaN gives NaN. A square that rounding has made negative gives zero.
    """
    rows = np.asarray(rows)
    sites = matrix.shape[1]
    if rows.ndim != 2 or rows.shape[1] != sites * components:
        raise ValueError(f"Expected rows of shape (n, {sites * components}), received {rows.shape}.")
    squares = np.empty(len(rows))
    step = max(1, _BLOCK_VALUES // max(1, rows.shape[1]))
    for start in range(0, len(rows), step):
        columns = np.ascontiguousarray(rows[start : start + step].T, dtype=np.float64)
        weighted = (matrix @ columns.reshape(sites, -1)).reshape(columns.shape)
        squares[start : start + step] = np.einsum("ij,ij->j", columns, weighted)
    return np.maximum(squares, 0)


def norms(matrix: Any, rows: ArrayLike) -> np.ndarray:
    """The square roots of `squared_norms`."""
    return np.sqrt(squared_norms(matrix, rows))
