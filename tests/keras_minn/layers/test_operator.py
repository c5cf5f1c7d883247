import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse

import fem
import keras_minn as minn


@settings(max_examples=15)
@given(
    st.sampled_from([1, 3, 70]),
    st.sampled_from([1, 5, 300]),
    st.sampled_from([0, 0.02, 1]),
    st.sampled_from([sparse.csr_array, sparse.coo_matrix, sparse.dia_array, np.asarray]),
)
@example(3, 5, 0, sparse.csr_array)
@example(1, 300, 1, sparse.csr_array)
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_values_and_gradients_are_those_of_the_dense_product(rows, columns, density, kind):
    rng = np.random.default_rng(rows + columns)
    matrix = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    u, upstream = tf.constant(rng.normal(size=(2, 3, columns))), rng.normal(size=(2, 3, rows))
    with tf.GradientTape() as tape:
        tape.watch(u)
        found = minn.Operator(kind(matrix), dtype="float64")(u)
    np.testing.assert_allclose(found, u.numpy() @ matrix.T, atol=1e-12)
    np.testing.assert_allclose(tape.gradient(found, u, tf.constant(upstream)), upstream @ matrix, atol=1e-12)


def test_a_saved_model_serves_a_finer_mesh(tmp_path):
    coarse, fine = fem.FESpace(fem.Mesh.grid(4, 4)), fem.FESpace(fem.Mesh.grid(9, 11))
    matrix = coarse.interpolation_matrix(fine)
    model = keras.Sequential([keras.Input((coarse.dim,)), minn.Operator(matrix)])
    matrix.data[:] = 0  # the layer has its own copy
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert type(loaded.layers[0]) is minn.Operator
    assert loaded.count_params() == 0
    np.testing.assert_allclose(loaded(coarse.nodes.T), fine.nodes.T, atol=1e-6)


def test_a_vector_is_one_row_and_repeated_entries_add_up():
    twice = sparse.csr_array(([1, 2], [1, 1], [0, 2]), shape=(1, 2))
    for matrix in ([0, 3], twice):
        assert minn.Operator(matrix)(np.array([[5.0, 7.0]])).numpy().tolist() == [[21]]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (fem.FESpace(fem.Mesh.grid(2, 2)).integral_matrix, "Call it"),
        (sparse.csr_array([[np.nan]]), "NaN"),
        (sparse.csr_array([[1j]]), "real numbers"),
        (np.ones((2, 2, 2)), "a row for each output"),
        (np.ones((0, 2)), "a row for each output"),
    ],
)
def test_what_is_no_real_matrix_is_refused(matrix, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minn.Operator(matrix)
