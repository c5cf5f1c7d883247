"""Sparse Cholesky factors of a whole block of samples at once.

The samples' matrices share a pattern, so ordering and fill are worked out once, and each step of the
elimination is one vector operation across the samples.
"""

import numpy as np
from scipy import sparse

from fem.problems._algebra import factorise

_MOST_ENTRIES = 32_000_000  # of factors held at once


class Cholesky:
    """Solves positive definite systems on the pattern of `typical`, with unknowns outside `free` at zero.

    Loads, solutions and matrix entries (in the order of `typical.data`) have a column for each sample.
    """

    def __init__(self, typical: sparse.csr_array, free: np.ndarray | None = None) -> None:
        from fem.problems import _kernels  # Numba is slow to import

        self._kernels = _kernels
        free = np.arange(typical.shape[0]) if free is None else free
        self._order = free[np.argsort(factorise(_pruned(typical)[free][:, free]).perm_c)]
        numbers = typical.copy()
        numbers.data = np.where(typical.data == 0, 0, np.arange(1, typical.nnz + 1))
        numbers = sparse.tril(_pruned(numbers)[self._order][:, self._order], format="csr")
        self._entries = numbers.data - 1
        starts, columns = _kernels.factor_pattern(*_indices(numbers, np.int64))
        by_column = sparse.csr_array((np.ones(len(columns), bool), columns, starts), numbers.shape).tocsc()
        self._pattern = (*_indices(numbers), *_indices(by_column.tocsr()), *_indices(by_column))
        self._typical = self._factor(typical.data[:, None])

    def solve(self, loads: np.ndarray, entries: np.ndarray | None = None) -> np.ndarray:
        """The solutions with each sample's own matrix, or with the typical one if no `entries` are given."""
        solutions = np.zeros(loads.shape)
        step = max(1, _MOST_ENTRIES // (len(self._pattern[-1]) + 1))
        for start in range(0, loads.shape[1], step):
            part = slice(start, start + step)
            x = np.ascontiguousarray(loads[self._order, part])
            factors = self._typical if entries is None else self._factor(entries[:, part])
            self._kernels.substitute(self._pattern, *factors, x)
            solutions[self._order, part] = x
        return solutions

    def _factor(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples = entries.shape[1]
        lower = np.empty((len(self._pattern[-1]), samples))
        diagonal = np.empty((len(self._order), samples))
        self._kernels.factor(self._pattern, np.ascontiguousarray(entries[self._entries]), lower, diagonal)
        if not (diagonal > 0).all():
            raise RuntimeError("The system is not positive definite. Check the input's sign and size.")
        return lower, diagonal


def _pruned(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix


def _indices(matrix: sparse.csr_array, kind: type = np.uint32) -> tuple[np.ndarray, np.ndarray]:
    # Unsigned indices spare the compiled loops their checks for negative ones.
    return matrix.indptr.astype(np.int64), matrix.indices.astype(kind)
