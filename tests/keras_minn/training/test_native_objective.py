import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import fem
import keras_minn as minn
from keras_minn.training import native_objective
from keras_minn.training.chain import Chain
from keras_minn.training.losses import Weighted

SPACE = fem.FESpace(fem.Mesh.grid(6, 7))
ACTIVATIONS = [
    None,
    "relu",
    keras.layers.LeakyReLU(0.1),
    "tanh",
    "sigmoid",
    "silu",
    "softplus",
    "elu",
    "gelu",
]


def chain(sizes, kinds, activations, dtype, rng, **options):
    """The same layers for the native path and for the `tf.sparse` reference."""
    sets = [*(rng.random((size, 2)) ** 3 for size in sizes), SPACE.nodes]
    models = []
    for backend in ("auto", "sparse"):
        layers = [keras.Input((sizes[0],), dtype=dtype)]
        for a, b, dense, activation in zip(sets, sets[1:], kinds, activations, strict=False):
            common = {"activation": activation, "dtype": dtype, **options}
            support = 1.01 * cdist(b, a).min(axis=1).max()  # rows are ragged, and columns may be empty
            mesh = minn.MeshInformed(a, b, support, backend=backend, **common)
            layers.append(keras.layers.Dense(len(b), **common) if dense else mesh)
        models.append(layers)
    return models


def compare(ours, reference, loss, samples, dtype, rng, sample_weight=None):
    ours, reference = keras.Sequential(ours), keras.Sequential(reference)
    weights = [0.4 * rng.standard_normal(w.shape) for w in ours.weights]
    ours.set_weights(weights), reference.set_weights(weights)
    x, y = (rng.standard_normal((samples, width)).astype(dtype) for width in (ours.input_shape[1], SPACE.dim))
    with tf.GradientTape() as tape:
        outputs = reference(x)
        expected = loss(y, outputs, sample_weight) + sum(tf.cast(term, dtype) for term in reference.losses)
    slopes = np.concatenate(tape.gradient(expected, reference.trainable_variables), axis=None)
    target = y if sample_weight is None else Weighted(y, sample_weight)
    objective = native_objective.NativeObjective(Chain.of(ours, loss), x, target)
    gradient, tolerance = np.full(objective.size, np.nan, dtype), 1e-4 if dtype == "float32" else 1e-7
    for _ in range(2):  # nothing may be left over from the first call
        assert objective(objective.read(), gradient) == pytest.approx(float(expected), rel=tolerance)
        np.testing.assert_allclose(gradient, slopes, atol=tolerance * np.abs(slopes).max())
    found = objective.predict(objective.read(), x)[0]
    np.testing.assert_allclose(found, outputs, atol=tolerance * np.abs(outputs).max())
    return objective


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([1, 2, 5, 8, 31, 90]), min_size=1, max_size=3),
    st.lists(st.booleans(), min_size=3, max_size=3),
    st.lists(st.sampled_from(ACTIVATIONS), min_size=3, max_size=3),
    st.sampled_from([1, 7, 16, 33, 600]),
    st.sampled_from(["float32", "float64"]),
    st.booleans(),
)
def test_random_chains_against_the_reference(sizes, kinds, activations, samples, dtype, use_bias):
    rng = np.random.default_rng(sum(sizes))
    models = chain(sizes, kinds, activations, dtype, rng, use_bias=use_bias)
    compare(*models, minn.L2Loss(SPACE, dtype=dtype), samples, dtype, rng)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("loss", [minn.H1Loss(SPACE), minn.L2Loss(SPACE, True), keras.losses.MeanSquaredError()])
def test_losses_scaling_and_regularisers(loss, threads, monkeypatch):
    monkeypatch.setattr(native_objective, "usable_cores", lambda: threads)
    monkeypatch.setattr(native_objective, "LEAST_WORK", 1)
    rng = np.random.default_rng(0)
    penalty = keras.regularizers.L1L2(0.01, 0.02)
    models = chain([30, 11], [False, False], [None, None], "float32", rng, kernel_regularizer=penalty)
    before, after = rng.random((2, 30)) + 0.5, rng.random((2, SPACE.dim)) + 0.5
    models = [
        [
            entry,
            minn.Normalize(*before),
            first,
            keras.layers.ReLU(negative_slope=0.3),
            last,
            minn.Denormalize(*after),
        ]
        for entry, first, last in models
    ]
    assert compare(*models, loss, 300, "float32", rng).team.size == threads


@pytest.mark.parametrize("activation", [None, "relu", "tanh"])
@pytest.mark.parametrize("scaled", [False, True])
def test_boundary_values_that_the_targets_do_not_meet_and_weights_of_samples(activation, scaled):
    rng = np.random.default_rng(0)
    models = chain([30, 11], [False, False], [None, activation], "float32", rng)
    statistics = rng.random((2, SPACE.dim)) + 0.5
    for layers in models:
        if scaled:
            layers.append(minn.Denormalize(*statistics))
        layers.append(minn.Dirichlet(SPACE, lambda x: 3 * x[:, 1], "left"))
        layers.append(minn.Dirichlet(SPACE, -2.0, lambda x: x[:, 1] == 1))  # the two share a corner
    compare(*models, minn.H1Loss(SPACE, relative=True), 150, "float32", rng, rng.integers(3, size=150).astype(float))


def test_activation_memory_does_not_grow_with_the_samples():
    model = keras.Sequential([keras.Input((SPACE.dim,)), minn.MeshInformed(SPACE, SPACE, 0.3)])
    sizes = []
    for samples in (5000, 50_000):
        objective = native_objective.NativeObjective(
            Chain.of(model, minn.L2Loss(SPACE)), *np.ones((2, samples, SPACE.dim))
        )
        sizes.append(objective.workspaces[0].values[0].size)
    assert sizes[0] == sizes[1] < 500 * SPACE.dim


def models_for_tensorflow():
    def mesh(**options):
        return minn.MeshInformed(SPACE, SPACE, 0.3, **options)

    x, twice = keras.Input((SPACE.dim,)), mesh()
    yield keras.Model(x, twice(twice(x))), "used twice"
    yield keras.Model(x, 2 * mesh()(x)), "not a chain"
    yield keras.Model(x, keras.layers.Add()([x, mesh()(x)])), "is a Add"
    yield keras.Sequential([mesh(trainable=False), mesh()]), "frozen"
    yield keras.Sequential([mesh(backend="sparse")]), "backend='sparse'"
    yield keras.Sequential([mesh(activation="softmax")]), "no kernel"
    yield keras.Sequential([mesh(activation="relu"), keras.layers.Activation("tanh")]), "is a Activation"
    yield keras.Sequential([mesh(activation=keras.layers.LeakyReLU(activity_regularizer="l2"))]), "activity"
    yield keras.Sequential([mesh(), minn.Denormalize(0.0, 1.0, activity_regularizer="l2")]), "activity"
    yield keras.Sequential([mesh(activity_regularizer="l2")]), "activity"
    yield keras.Sequential([mesh(), minn.Denormalize(0.0, 1.0), keras.layers.Flatten()]), "is a Flatten"
    yield keras.Sequential([mesh(), minn.Dirichlet(SPACE), minn.Denormalize(0.0, 1.0)]), "Dirichlet that does not come"
    yield keras.Model(x, minn.Dirichlet(SPACE)([mesh()(x), x])), "from each sample"


@pytest.mark.parametrize(("model", "reason"), list(models_for_tensorflow()))
def test_falling_back_is_visible(model, reason):
    data = *np.random.default_rng(0).random((2, 4, SPACE.dim)), "mse"
    assert reason in minn.fit_lbfgs(model, *data, 0, verbose=0, balance=False).path
    with pytest.raises(ValueError, match=reason):
        minn.fit_lbfgs(model, *data, 0, verbose=0, native=True)


def test_functional_and_nested_chains_are_native():
    x = keras.Input((SPACE.dim,))
    inner = keras.Sequential([minn.MeshInformed(SPACE, SPACE, 0.3), keras.layers.LeakyReLU()])
    model = keras.Model(x, keras.layers.Dense(2)(inner(x)))
    assert "native" in minn.fit_lbfgs(model, np.ones((2, SPACE.dim)), np.ones((2, 2)), "mse", 0, verbose=0).path
