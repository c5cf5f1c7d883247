import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from fem.norms import norms, squared_norms


def test_norms_are_those_of_the_dense_formula_in_double_precision():
    rng = np.random.default_rng(0)
    root = sparse.random(300, 300, density=0.02, random_state=rng, format="csr")
    matrix, rows = root.T @ root, rng.normal(size=(2000, 300)).astype(np.float32)
    expected = np.linalg.norm(rows.astype(float) @ root.toarray().T, axis=1)
    assert_allclose(norms(matrix, rows), expected, rtol=1e-13)
    assert_allclose(squared_norms(matrix, rows), expected**2, rtol=1e-13)
    assert norms(matrix, rows[:0]).shape == (0,)


def test_nan_passes_and_rounding_below_zero_does_not():
    matrix = sparse.diags([1.0, -1e-20]).tocsr()
    assert_array_equal(norms(matrix, [[np.nan, 0], [0, 1], [2, 0]]), [np.nan, 0, 2])


def test_rows_of_another_size_are_refused():
    with pytest.raises(ValueError, match=r"\(n, 3\), received \(3,\)"):
        norms(sparse.eye(3), np.ones(3))


def test_temporary_memory_is_far_below_that_of_the_rows():
    matrix, rows = sparse.eye(4000, format="csr"), np.ones((4000, 4000), np.float32)
    tracemalloc.start()
    norms(matrix, rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes / 8
