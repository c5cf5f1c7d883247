"""Training from an equation, and with weights of samples. The truths are linear solves."""

import keras
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.training import tensorflow_objective

pytestmark = pytest.mark.filterwarnings("ignore:Stopped in epoch")

SPACE = fem.FESpace(fem.Mesh.interval(0, 1, 5))
MASS = SPACE.mass_matrix
SYSTEM = 0.05 * SPACE.stiffness_matrix + MASS
SOLUTION = np.linalg.solve(SYSTEM.toarray(), MASS.toarray()).T
X, NOISE = np.random.default_rng(0).normal(size=(2, 41, SPACE.dim))
WEIGHTS = np.arange(41) % 3


class Energy(keras.layers.Layer):
    def __init__(self):
        super().__init__(dtype="float64")
        self.system, self.mass = minn.Operator(SYSTEM, dtype="float64"), minn.Operator(MASS, dtype="float64")

    def call(self, f, u):
        self.add_loss(keras.ops.mean(keras.ops.sum(u * (self.system(u) / 2 - self.mass(f)), axis=1)))
        return u


def linear(energy=False, **options):
    f = keras.Input((SPACE.dim,), dtype="float64")
    u = keras.layers.Dense(SPACE.dim, use_bias=False, kernel_initializer="zeros", dtype="float64", **options)(f)
    return keras.Model(f, Energy()(f, u) if energy else u)


@pytest.fixture(autouse=True)
def in_chunks(monkeypatch):
    monkeypatch.setattr(tensorflow_objective, "CHUNK_VALUES", 1)


@pytest.mark.parametrize("on_disk", [False, True])
def test_the_energy_alone_finds_the_solution_operator_and_resumes(on_disk, tmp_path):
    np.save(tmp_path / "x.npy", X)
    x = np.load(tmp_path / "x.npy", mmap_mode="r" if on_disk else None)
    options = {"validation_data": (NOISE, None), "checkpoint": tmp_path / "state.npz", "verbose": 0}
    minn.fit_lbfgs(linear(energy=True), x, epochs=1, **options)
    model = linear(energy=True)
    history = minn.fit_lbfgs(model, x, None, None, 4, **options)
    np.testing.assert_allclose(model.get_weights()[0], SOLUTION, atol=1e-5)
    least = -np.sum(NOISE @ SOLUTION * (NOISE @ MASS), axis=1).mean() / 2
    assert history.history["val_loss"][-1] == pytest.approx(least, rel=1e-5)


def test_a_few_labels_join_the_energy():
    labelled = np.arange(len(X)) < 3
    y = np.where(labelled[:, None], X @ SOLUTION, 0)
    model = linear(energy=True)
    minn.fit_lbfgs(model, X, y, minn.L2Loss(SPACE, relative=True), 5, sample_weight=labelled, verbose=0)
    np.testing.assert_allclose(model.get_weights()[0], SOLUTION, atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "native"),
    [("mse", False), (minn.L2Loss(SPACE, relative=True), False), (minn.L2Loss(SPACE, relative=True), True)],
)
def test_weights_give_weighted_least_squares(loss, native):
    y = X + NOISE
    factors = WEIGHTS if loss == "mse" else WEIGHTS / SPACE.norm(y) ** 2
    roots = np.sqrt(factors)[:, None]
    expected = np.linalg.lstsq(roots * X, roots * y)[0]
    y[WEIGHTS == 0] = 0
    model = linear()
    options = {"sample_weight": WEIGHTS, "native": native, "metrics": "mae", "verbose": 0}
    logs = minn.fit_lbfgs(model, X, y, loss, 4, (X, y, 2 * WEIGHTS), **options).history
    np.testing.assert_allclose(model.get_weights()[0], expected, atol=1e-5)
    errors = X @ expected - y
    squares = np.mean(errors**2, axis=1) if loss == "mse" else SPACE.norm(errors) ** 2
    assert logs["loss"][-1] == pytest.approx(np.mean(factors * squares))
    assert logs["val_loss"][-1] == pytest.approx(2 * logs["loss"][-1])
    assert logs["mae"][-1] == pytest.approx(np.abs(errors).mean(), rel=1e-4)


def test_each_output_may_have_its_own_weights_and_more_axes():
    x = keras.Input((SPACE.dim,))
    ones = keras.layers.Dense(SPACE.dim, kernel_initializer="zeros", bias_initializer="ones")(x)
    model = keras.Model(x, {"flat": ones, "cube": keras.layers.Reshape((3, 2, 1))(ones)})
    y = {"flat": X, "cube": NOISE.reshape(-1, 3, 2, 1)}
    weights = {"flat": WEIGHTS, "cube": WEIGHTS[::-1]}
    loss = keras.losses.MeanSquaredError()
    history = minn.fit_lbfgs(model, X, y, loss, 1, sample_weight=weights, verbose=0)
    u = model(X)["flat"].numpy()
    expected = np.mean(WEIGHTS[:, None] * (u - X) ** 2 + WEIGHTS[::-1, None] * (u - NOISE) ** 2)
    assert history.history["loss"][0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("energy", "options", "message"),
    [
        (False, {}, "no layer of the model calls add_loss"),
        (True, {"loss": "mse"}, "A loss needs targets"),
        (True, {"metrics": "mae"}, "metrics need targets"),
        (True, {"sample_weight": WEIGHTS}, "Apply the weights in add_loss"),
        (True, {"validation_data": (X, X)}, "both have targets"),
        (True, {"native": True}, "the loss is the model's own"),
        (False, {"y": X, "loss": "mse", "sample_weight": WEIGHTS[1:]}, "each of 41 samples"),
        (False, {"y": X, "loss": "mse", "sample_weight": -WEIGHTS}, "negative"),
        (False, {"y": X, "loss": "mse", "sample_weight": 0 * WEIGHTS}, "every sample_weight is zero"),
        (False, {"y": X, "loss": lambda y, u: keras.ops.mean(u), "sample_weight": WEIGHTS}, "for each sample"),
    ],
)
def test_what_cannot_be_minimised_is_refused(energy, options, message):
    with pytest.raises(ValueError, match=message):
        minn.fit_lbfgs(linear(energy, kernel_regularizer="l2"), X, verbose=0, **options)
