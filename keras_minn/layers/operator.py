"""A user's fixed matrix as a layer."""

from typing import Any

import numpy as np
from scipy import sparse

from fem.checks import real_array
from keras_minn._config import serializable
from keras_minn.layers.affine import Affine


@serializable
class Operator(Affine):
    """`matrix @ u` for each sample `u`. It has no weights, and gradients pass through it.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 2))
    >>> minn.Operator(V.gradient_matrix)(np.array([[0.0, 1.0, 3.0]])).numpy().tolist()
    [[2.0, 4.0]]

    Inputs have the shape `(..., columns)` and outputs `(..., rows)`. The layer keeps its own copy of the matrix, in
    its own precision, and saves and exports it with the model.

    Args:
        matrix: a SciPy sparse matrix or a NumPy array. A vector counts as one row. An `FESpace` gives those of the
            gradient, the divergence, integrals, values at points and interpolation.
    """

    def __init__(self, matrix: Any, **kwargs: Any) -> None:
        super().__init__(_checked(matrix).T, **kwargs)


def _checked(given: Any) -> sparse.csr_array | np.ndarray:
    """Return a copy of the matrix, with no entry stored twice."""
    if callable(given):
        raise TypeError(f"matrix must be a matrix, but is the function {given!r}. Call it, and pass its result.")
    matrix = given if sparse.issparse(given) else real_array(given, "matrix").copy()
    if matrix.ndim == 1:
        matrix = matrix.reshape(1, -1)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"matrix needs a row for each output and a column for each input. Its shape is {matrix.shape}."
        )
    entries = matrix
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        entries = real_array(matrix.data, "matrix")
    if not np.isfinite(entries).all():
        raise ValueError("matrix holds NaN or infinity. Give finite entries.")
    return matrix
