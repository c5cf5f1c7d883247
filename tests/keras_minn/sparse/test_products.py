import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from fem import Euclidean
from keras_minn.domain.pattern import Pattern, spatial_order
from keras_minn.sparse.reference import SparseProduct
from keras_minn.sparse.tiles import TileProduct


@pytest.mark.parametrize("backend", [TileProduct, SparseProduct])
@given(st.integers(1, 300), st.integers(1, 300), st.integers(1, 9), st.floats(1, 30), st.integers(0, 99))
def test_ragged_patterns_against_dense_algebra(backend, outputs, inputs, samples, raggedness, seed):
    rng = np.random.default_rng(seed)
    mask = rng.random((outputs, inputs)) < rng.random((outputs, 1)) ** raggedness
    mask[:, inputs // 2 + 1 :] = False
    mask[:, 0] = True
    rows = sparse.csr_matrix(mask)
    pattern = Pattern(rows.indptr, rows.indices, rng.random((inputs, 2)), rng.random((outputs, 2)))
    weights, x, upstream = (rng.standard_normal(s) for s in (rows.nnz, (inputs, samples), (outputs, samples)))
    sources = [tf.constant(weights), tf.constant(x)]
    with tf.GradientTape() as tape:
        tape.watch(sources)
        y = backend(pattern)(*sources)
    by_weights, by_x = tape.gradient(y, sources, tf.constant(upstream))
    dense = pattern.matrix(weights).toarray()
    np.testing.assert_allclose(y, dense @ x, atol=1e-11)
    np.testing.assert_allclose(by_weights, (upstream @ x.T)[mask], atol=1e-11)
    np.testing.assert_allclose(by_x, dense.T @ upstream, atol=1e-11)


@given(st.integers(1, 500), st.integers(1, 3))
def test_the_order_is_a_permutation(count, dimension):
    points = np.random.default_rng(count).integers(5, size=(count, dimension)).astype(float)
    assert sorted(spatial_order(points)) == list(range(count))


def test_runs_of_the_order_are_compact():
    grid = np.random.default_rng(0).permutation(np.indices((32, 32)).reshape(2, -1).T).astype(float)
    assert np.ptp(grid[spatial_order(grid)].reshape(-1, 16, 2), axis=1).max() == 3


@given(st.integers(1, 40), st.sampled_from([1, 7]), st.floats(0.05, 0.5))
def test_a_layer_that_narrows_divides_its_inputs(outputs, samples, support):
    rng = np.random.default_rng(outputs)
    pattern = Pattern.within(rng.random((700, 1)), rng.random((outputs, 1)), support, Euclidean())
    weights, x, upstream = (rng.standard_normal(s) for s in (pattern.size, (700, samples), (outputs, samples)))
    product, sources = TileProduct(pattern), [tf.constant(weights), tf.constant(x)]
    with tf.GradientTape() as tape:
        tape.watch(sources)
        y = product(*sources)
    by_weights, by_x = tape.gradient(y, sources, tf.constant(upstream))
    dense = pattern.matrix(weights).toarray()
    assert product.by_inputs
    np.testing.assert_allclose(y, dense @ x, atol=1e-11)
    np.testing.assert_allclose(by_weights, (upstream @ x.T)[dense != 0], atol=1e-11)
    np.testing.assert_allclose(by_x, dense.T @ upstream, atol=1e-11)


def test_one_wide_row_does_not_pad_every_tile():
    rows = sparse.vstack([np.ones((1, 4000)), sparse.eye(3999, 4000)]).tocsr()
    points = np.arange(4000.0)[:, None]
    tiles = TileProduct(Pattern(rows.indptr, rows.indices, points, points)).tiles(None)
    assert sum(part.size for part in tiles._columns) < 1.3 * rows.nnz
