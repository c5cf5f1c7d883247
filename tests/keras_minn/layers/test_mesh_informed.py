import json

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.spatial.distance import cdist

import fem
import keras_minn as minn

BACKENDS = ["tiles", "sparse"]
rng = np.random.default_rng(0)
A, B = rng.random((70, 2)), rng.random((45, 2))


def periodic_distances(a, b):
    shifted = [cdist(a + np.array([shift, 0]), b) for shift in (-1, 0, 1)]
    return np.min(shifted, axis=0)


def hairpin():
    """A thin folded line, on which the geodesic distance is the difference of arc lengths."""
    arc = np.linspace(0, 2.1, 43)
    points = np.stack([np.interp(arc, [0, 1, 1.1, 2.1], c) for c in ([0, 1, 1, 0], [0, 0, 0.1, 0.1])], axis=1)
    mesh = fem.Mesh(points, np.stack([np.arange(42), np.arange(1, 43)], axis=1))
    return points, points[::2], fem.Geodesic(mesh), np.abs(arc[::2, None] - arc)


def case(metric):
    if metric == "geodesic":
        return hairpin()
    if metric == "periodic":
        return A, B, fem.Periodic((1, None)), periodic_distances(B, A)
    return A, B, None, cdist(B, A)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("metric", ["euclidean", "periodic", "geodesic"])
def test_equals_a_masked_dense_layer(backend, metric):
    inputs, outputs, distance, distances = case(metric)
    layer = minn.MeshInformed(
        inputs,
        outputs,
        0.27,
        distance,
        "tanh",
        backend=backend,
        bias_initializer="random_normal",
        dtype="float64",
    )
    x = tf.constant(rng.standard_normal((5, len(inputs))))
    layer(x)
    mask = distances <= 0.27
    dense = np.zeros(mask.shape)
    dense[mask] = layer.kernel.numpy()
    dense, bias = tf.Variable(dense), tf.Variable(layer.bias.numpy())
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        found, expected = layer(x), tf.tanh(x @ tf.transpose(dense) + bias)
        losses = tf.reduce_sum(found**3), tf.reduce_sum(expected**3)
    ours = tape.gradient(losses[0], [layer.kernel, layer.bias, x])
    theirs = tape.gradient(losses[1], [dense, bias, x])
    np.testing.assert_allclose(found, expected, atol=1e-13)
    for a, b in zip(ours, [theirs[0].numpy()[mask], *theirs[1:]], strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)
    np.testing.assert_array_equal(layer.weight_matrix().toarray(), dense)
    np.testing.assert_array_equal(tf.sparse.to_dense(layer.sparse_kernel), dense)


def test_components_of_a_vector_space_mix():
    mesh = fem.Mesh.grid(4, 4)
    layer = minn.MeshInformed(fem.FESpace(mesh, components=2), fem.FESpace(mesh, components=3), 0.01)
    layer.build((None, 32))
    np.testing.assert_array_equal(layer.weight_matrix().toarray() != 0, np.kron(np.eye(16), np.ones((3, 2))))


def test_ties_at_the_support_are_kept():
    space = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    layer = minn.MeshInformed(space, space, 0.1, use_bias=False)
    layer.build((None, 11))
    assert layer.count_params() == 31


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", [(), (0,), (3, 2), (2, 1, 3)])
def test_leading_axes(backend, shape):
    layer = minn.MeshInformed(A, B, 0.3, activation="relu", backend=backend)
    x = rng.standard_normal((*shape, 70)).astype("float32")
    y = layer(x)
    np.testing.assert_allclose(y, np.maximum(x @ layer.weight_matrix().toarray().T, 0), atol=1e-5)


def test_softmax_runs_over_the_nodes():
    y = minn.MeshInformed(A, B, 0.3, activation="softmax")(rng.standard_normal((3, 70)))
    np.testing.assert_allclose(np.sum(y, axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize(("backend", "xla"), [("auto", True), ("sparse", "auto")])
def test_fit_finds_a_planted_layer(backend, xla):
    planted = minn.MeshInformed(A, B, 0.25)
    x = rng.standard_normal((256, 70)).astype("float32")
    inputs = keras.Input((70,))
    layer = minn.MeshInformed(A, B, 0.25, backend=backend)
    model = keras.Model(inputs, layer(inputs))
    model.compile(keras.optimizers.SGD(2.0, momentum=0.8), "mse", jit_compile=xla)
    model.fit(x, planted(x), epochs=15, verbose=0)
    assert layer.supports_jit == (backend == "auto")
    np.testing.assert_allclose(layer.kernel.numpy(), planted.kernel.numpy(), atol=1e-2)


def test_regularisers_and_constraints():
    layer = minn.MeshInformed(
        A,
        B,
        0.3,
        kernel_regularizer=keras.regularizers.L2(0.5),
        kernel_constraint=keras.constraints.UnitNorm(),
        bias_constraint="non_neg",
    )
    model = keras.Sequential([keras.Input((70,)), layer])
    assert float(sum(model.losses)) == pytest.approx(0.5 * np.sum(layer.kernel.numpy() ** 2), rel=1e-5)
    model.compile("adam", "mse")
    model.fit(rng.random((8, 70)), -np.ones((8, 45)), verbose=0)
    np.testing.assert_allclose(np.linalg.norm(layer.weight_matrix().toarray(), axis=1), 1, rtol=1e-5)
    assert layer.bias.numpy().min() == 0


@pytest.mark.parametrize("metric", ["euclidean", "periodic", "geodesic"])
def test_config_and_clone(metric):
    inputs, outputs, distance, distances = case(metric)
    layer = minn.MeshInformed(inputs, outputs, 0.27, distance, keras.layers.LeakyReLU(0.1), bias_regularizer="l1")
    model = keras.Sequential([keras.Input((len(inputs),)), layer])
    x = rng.standard_normal((3, len(inputs)))
    for copy in (keras.models.clone_model(model), keras.models.model_from_json(model.to_json())):
        copy.set_weights(model.get_weights())
        np.testing.assert_array_equal(copy(x), model(x))
    lines = []
    model.summary(print_fn=lines.append)
    assert f"Total params: {(distances <= 0.27).sum() + len(outputs):,}" in lines[0]


def test_an_activation_with_weights_and_mixed_precision():
    layer = minn.MeshInformed(A, B, 0.3, activation=keras.layers.PReLU())
    assert len(keras.Sequential([keras.Input((70,)), layer]).trainable_weights) == 3
    half = minn.MeshInformed(A, B, 0.3, dtype="mixed_float16")
    x = rng.standard_normal((3, 70))
    y = half(x)
    assert (y.dtype, half.kernel.dtype) == (tf.float16, "float32")
    np.testing.assert_allclose(y, x @ half.weight_matrix().T, atol=0.02)


def test_a_config_from_the_future_or_with_another_pattern_is_refused():
    config = json.loads(json.dumps(minn.MeshInformed(A, B, 0.3).get_config()))
    with pytest.raises(ValueError, match="Upgrade keras-minn"):
        minn.MeshInformed.from_config({**config, "format": 99})
    with pytest.raises(ValueError, match="not those it was saved with"):
        minn.MeshInformed.from_config({**config, "support": 0.31})


def test_a_small_support_is_refused_with_one_that_works():
    with pytest.raises(ValueError, match="have no input") as error:
        minn.MeshInformed(A, B, 0.01)
    advised = float(str(error.value).rsplit(maxsplit=1)[1].rstrip("."))
    assert advised == pytest.approx(cdist(B, A).min(axis=1).max(), rel=2e-3)
    minn.MeshInformed(A, B, advised)


def test_a_huge_pattern_is_refused_with_its_size():
    points = rng.random((300_000, 2))
    with pytest.raises(MemoryError, match=r"90,000,000,000 connections.*GB.*smaller support"):
        minn.MeshInformed(points, points, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A, B, -1), "positive"),
        ((A, B, float("nan")), "positive"),
        ((A, rng.random((5, 3)), 1), "same coordinates"),
        ((A * np.nan, B, 1), "NaN"),
        ((fem.Mesh.grid(3, 3), B, 1), r"fem.FESpace\(mesh\)"),
        ((A, B, 1, None, None, True, "he"), "mesh_he"),
        ((A, B, 1, None, None, True, "zeros", "fast"), "tiles"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        minn.MeshInformed(*arguments)


def test_the_wrong_width_is_refused_before_and_after_building():
    layer = minn.MeshInformed(A, B, 0.3)
    for _ in range(2):
        with pytest.raises(ValueError, match="expects 70 values"):
            layer(np.ones((2, 71)))
        layer(np.ones((2, 70)))
