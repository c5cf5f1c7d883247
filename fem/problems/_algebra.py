"""Linear algebra for solving many similar systems: assembly on a fixed pattern, and LU factors."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from fem.space import FESpace


class Assembler:
    """Turns weak forms on a scalar space into maps from a coefficient to a matrix's entries.

    All matrices share one pattern, so reassembly is one sparse product and a sum is a sum of entries.
    """

    def __init__(self, space: FESpace, order: int) -> None:
        self.rule = rule = space.quadrature(order)
        reach = sparse.csr_array(abs(rule.values) + sum(abs(gradient) for gradient in rule.gradients))
        reach.data[:] = 1
        self._pattern = sparse.csr_array(reach.T @ reach)
        self._pattern.sort_indices()
        self._keys = self._key(*self._pattern.tocoo().coords)

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return rows.astype(np.int64) * self._pattern.shape[0] + columns

    def form(self, test: sparse.csr_array, trial: sparse.csr_array) -> sparse.csr_array:
        """The map from `c` at the quadrature points to the entries of the integral of `c * test * trial`."""
        test = sparse.csr_array(test, copy=True)
        trial = sparse.csr_array(trial, copy=True)
        test.eliminate_zeros()
        trial.eliminate_zeros()
        point = np.repeat(np.arange(test.shape[0]), np.diff(test.indptr))
        pairs = trial[point].tocoo()  # each test entry with every trial entry at its point
        first = pairs.row
        entries = np.searchsorted(self._keys, self._key(test.indices[first], pairs.col))
        values = self.rule.weights[point[first]] * test.data[first] * pairs.data
        return sparse.csr_array((values, (entries, point[first])), shape=(len(self._keys), test.shape[0]))

    def mass(self) -> sparse.csr_array:
        return self.form(self.rule.values, self.rule.values)

    def stiffness(self) -> sparse.csr_array:
        return sum(self.form(gradient, gradient) for gradient in self.rule.gradients)

    def entries(self, matrix: sparse.csr_array) -> np.ndarray:
        """The entries of a constant matrix on the pattern."""
        return np.asarray(sparse.csr_array(matrix)[self._pattern.tocoo().coords])

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self._pattern.indices, self._pattern.indptr), self._pattern.shape)


def factorise(matrix: sparse.csr_array) -> SuperLU:
    """The factors of a matrix with a symmetric pattern and a strong diagonal."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, relax=1, panel_size=4, options=options)
