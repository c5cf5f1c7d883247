import keras
import numpy as np
import pytest

import fem
import keras_minn as minn

# Graded, so that rows differ widely in size.
POINTS = np.linspace(0, 1, 1500)[:, None] ** 2


def matrix(initializer, activation=None, metric=None, points=POINTS):
    layer = minn.MeshInformed(points, points, 0.05, metric, activation, kernel_initializer=initializer)
    layer.build((None, len(points)))
    return layer.weight_matrix()


@pytest.mark.parametrize(
    ("initializer", "activation", "gain"),
    [
        ("mesh_he", None, 1),
        ("mesh_he", "relu", 2),
        ("mesh_he", "tanh", 1),
        ("mesh_he", keras.layers.LeakyReLU(0.5), 1.6),
        ("mesh_he", lambda x: keras.ops.leaky_relu(x, 0.5), 1.6),
        ("he_uniform", None, 2),
    ],
)
def test_variance_follows_each_rows_own_count(initializer, activation, gain):
    weights = matrix(initializer, activation)
    sums = np.asarray(weights.power(2).sum(axis=1)).ravel()
    assert weights[:300].nnz > 3 * weights[-300:].nnz
    assert [sums[:300].mean(), sums[-300:].mean()] == pytest.approx([gain, gain], rel=0.03)


def test_the_papers_other_scheme():
    assert matrix(minn.MeshTotal(seed=0)).power(2).sum() == pytest.approx(1, rel=0.02)


def test_seeds():
    draws = []
    for seed in (1, 1, 2):
        keras.utils.set_random_seed(seed)
        draws.append(matrix("mesh_he").data)
    assert (draws[0] == draws[1]).all() and (draws[0] != draws[2]).any()


def test_local_averages_keep_constants_and_smooth_fields():
    np.testing.assert_allclose(matrix(minn.LocalAverage(gain=2, tilt=3)).sum(axis=1), 2, rtol=1e-5)
    circle = np.arange(200)[:, None] / 200
    wave = np.sin(2 * np.pi * circle)
    np.testing.assert_allclose(matrix("local_average", None, fem.Periodic([1]), circle) @ wave, wave, atol=0.01)


def test_a_scheme_is_refused_in_a_dense_layer():
    with pytest.raises(ValueError, match="MeshInformed"):
        keras.layers.Dense(2, kernel_initializer=minn.MeshHe()).build((None, 2))
