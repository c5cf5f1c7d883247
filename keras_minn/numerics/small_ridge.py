"""Ridge regression with one penalty, by a Cholesky factor. It is ten times quicker than `Ridge`, which serves all.

A mesh-informed map takes one for each node, so LAPACK is called directly.
"""

import numpy as np
from scipy.linalg import lapack

_LEAST_PENALTY = 1e-13  # of the Gram matrix's trace, which keeps it positive definite in spite of rounding
_LEAST_DIVISOR = 1e-14  # a sample that is fitted exactly has a leverage of one, up to rounding


class SmallRidge:
    """Minimises `|y - x @ slopes - offset|^2 + penalty * |slopes|^2`, for any `y` with a row for each row of `x`."""

    def __init__(self, x: np.ndarray, penalty: float) -> None:
        count, width = x.shape
        self._mean = x.mean(axis=0)
        self._x = x = x - self._mean
        self._by_samples = count <= width
        gram = x @ x.T if self._by_samples else x.T @ x
        trace = float(gram.trace())
        self._penalty = penalty = max(penalty, _LEAST_PENALTY * trace)
        gram.flat[:: len(gram) + 1] += penalty
        # `_unexplained` is one less each sample's leverage.
        if self._by_samples:
            # Centring leaves the constant vector no eigenvalue but the penalty. A larger one avoids cancellation.
            constant = trace / count**2
            self._root = _inverse_root(gram + constant)
            diagonal = np.einsum("ij,ij->j", self._root, self._root)
            self._unexplained = penalty * (diagonal - 1 / (count * (penalty + count * constant)))
        else:
            self._root = _inverse_root(gram)
            whitened = x @ self._root.T
            self._unexplained = 1 - 1 / count - np.einsum("ij,ij->i", whitened, whitened)

    def solve(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the slopes, the offset, and each sample's residual under the fit to all the others."""
        mean = y.mean(axis=0, dtype=np.float64)
        centred = y - mean
        if self._by_samples:
            amounts = self._root.T @ (self._root @ centred)
            slopes = self._x.T @ amounts
            residuals = self._penalty * amounts
        else:
            slopes = self._root.T @ (self._root @ (self._x.T @ centred))
            residuals = centred - self._x @ slopes
        return slopes, mean - self._mean @ slopes, residuals / np.maximum(self._unexplained, _LEAST_DIVISOR)[:, None]


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor. The matrix is overwritten."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a Gram matrix is not positive definite")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
