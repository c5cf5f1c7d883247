import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import optimize

import fem
import keras_minn as minn
from keras_minn import native
from keras_minn.training import chain, tensorflow_objective

pytestmark = pytest.mark.filterwarnings("ignore:Stopped in epoch")
SPACE = fem.FESpace(fem.Mesh.grid(6, 6))
rng = np.random.default_rng(0)
X, Y = rng.standard_normal((50, 6)) * np.geomspace(1, 10, 6), rng.standard_normal((50, 2))
FIELDS = rng.standard_normal((40, SPACE.dim))


def linear(dtype="float32", **options):
    return keras.Sequential([keras.Input((6,), dtype=dtype), keras.layers.Dense(2, dtype=dtype, **options)])


def network():
    keras.utils.set_random_seed(0)
    layers = [minn.MeshInformed(SPACE, SPACE, 0.3, activation=activation) for activation in ("tanh", None)]
    return keras.Sequential([keras.Input((SPACE.dim,)), *layers])


def fit(model, epochs, **options):
    return minn.fit_lbfgs(model, FIELDS, np.abs(FIELDS), minn.L2Loss(SPACE), epochs, **{"verbose": 0, **options})


@pytest.mark.parametrize("engine", ["compact", "tfp"])
@pytest.mark.parametrize("use_native", [True, False])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("float64", 1e-7)])
def test_ridge_regression(engine, use_native, dtype, tolerance, monkeypatch):
    monkeypatch.setattr(tensorflow_objective, "CHUNK_VALUES", 1)  # chunks of 13, 13, 13 and 11
    model = linear(dtype, use_bias=False, kernel_regularizer=keras.regularizers.L2(0.25))
    loss = keras.losses.MeanSquaredError()
    history = minn.fit_lbfgs(model, X, Y, loss, 2, (X, Y), engine=engine, verbose=0, native=use_native)
    best = np.linalg.solve(X.T @ X + 25 * np.eye(6), X.T @ Y)
    np.testing.assert_allclose(model.get_weights()[0], best, atol=tolerance)
    least = np.mean((X @ best - Y) ** 2) + 0.25 * np.sum(best**2)
    assert [history.history[key][-1] for key in ("loss", "val_loss")] == pytest.approx([least] * 2, tolerance)


@pytest.mark.parametrize("engine", ["compact", "tfp"])
def test_the_history_lasts_between_epochs(engine):
    # 45 distinct curvatures up to 1e6 need far more than one epoch's pairs.
    x = np.diag(np.geomspace(1, 1e3, 45))
    model = keras.Sequential([keras.Input((45,), dtype="float64"), keras.layers.Dense(1, None, False, dtype="float64")])
    minn.fit_lbfgs(model, x, x.sum(axis=1), "mse", 20, engine=engine, verbose=0)
    np.testing.assert_allclose(model.get_weights()[0], 1, atol=1e-5)


def test_the_same_seed_gives_the_same_weights():
    models = network(), network()
    for model in models:
        fit(model, 2)
    for a, b in zip(*(model.get_weights() for model in models), strict=True):
        np.testing.assert_array_equal(a, b)


def test_logs_describe_the_model(capsys):
    model, other = network(), FIELDS[:5] + 1
    history = fit(model, 3, validation_data=(other, other), metrics=[minn.RelativeL2Error(SPACE), "mae"], verbose=1)
    last = {key: values[-1] for key, values in history.history.items()}
    assert isinstance(history, keras.callbacks.History) and history.stop_reason == "Finished all 3 epochs."
    assert last["loss"] == pytest.approx(np.mean(SPACE.norm(model(FIELDS).numpy() - np.abs(FIELDS)) ** 2), 1e-4)
    errors = SPACE.norm(model(other).numpy() - other)
    assert last["val_loss"] == pytest.approx(np.mean(errors**2), 1e-4)
    assert last["val_relative_l2_error"] == pytest.approx(np.mean(errors / SPACE.norm(other)), 1e-4)
    assert last["val_mae"] == pytest.approx(np.abs(model(other) - other).mean(), 1e-4)
    assert "3/3" in capsys.readouterr().err


def test_early_stopping_restores_its_best_weights():
    model, other = network(), rng.standard_normal((9, SPACE.dim))
    stopper = keras.callbacks.EarlyStopping(patience=2, restore_best_weights=True)
    history = fit(model, 50, validation_data=(other, np.abs(other)), callbacks=[stopper])
    assert "callback" in history.stop_reason and len(history.epoch) < 50
    assert float(minn.L2Loss(SPACE)(np.abs(other), model(other))) == pytest.approx(
        min(history.history["val_loss"]), 1e-4
    )


def test_the_time_limit():
    history = fit(network(), 10**6, time_limit=0)
    assert "time limit" in history.stop_reason and history.epoch == [0]


def test_an_interrupt_leaves_the_best_weights():
    seen = []

    def interrupt(iteration, logs):
        seen.append(logs["loss"])
        if iteration == 7:
            raise KeyboardInterrupt

    model = network()
    with pytest.raises(KeyboardInterrupt):
        fit(model, 1, callbacks=[keras.callbacks.LambdaCallback(on_train_batch_end=interrupt)])
    assert float(minn.L2Loss(SPACE)(np.abs(FIELDS), model(FIELDS))) == pytest.approx(min(seen), 1e-4)


@pytest.mark.parametrize("engine", ["compact", "tfp"])
def test_a_wall_of_nan_stops_training_aloud_with_finite_weights(engine):
    def cliff(truth, prediction):
        return tf.where(prediction < 1, (prediction - 5) ** 2, np.nan)

    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, kernel_initializer="zeros")])
    with pytest.warns(RuntimeWarning, match="Stopped in epoch"):
        history = minn.fit_lbfgs(model, np.ones((4, 1)), np.ones((4, 1)), cliff, 50, engine=engine, verbose=0)
    value = float(model(np.ones((1, 1)))[0, 0])
    assert 0.5 < value < 1 and history.history["loss"][-1] == pytest.approx((value - 5) ** 2, 1e-5)


def test_constraints_hold():
    model = linear(kernel_constraint="non_neg")
    truth = np.array([[1.0, 2], [-1, 1], [1, 1], [1, 1], [1, 1], [1, 1]])
    model.set_weights([np.ones((6, 2)), np.zeros(2)])
    minn.fit_lbfgs(model, X, X @ truth, "mse", 3, verbose=0)
    kernel = model.get_weights()[0]
    assert kernel[1, 0] == 0
    np.testing.assert_allclose(kernel[:, 1], truth[:, 1], atol=1e-2)


@pytest.mark.parametrize(
    ("seed", "options"), [(0, {}), (1, {}), (2, {}), (3, {"native": False}), (4, {"engine": "tfp"})]
)
def test_non_negative_least_squares(seed, options):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((80, 30)) @ (np.eye(30) + 0.3 * rng.standard_normal((30, 30)))
    y = x @ rng.standard_normal(30)
    model = keras.Sequential([keras.Input((30,)), keras.layers.Dense(1, None, False, kernel_constraint="non_neg")])
    history = minn.fit_lbfgs(model, x, y, "mse", 15, verbose=0, **options)
    best, residual = optimize.nnls(x, y)
    assert history.history["loss"][-1] == pytest.approx(residual**2 / 80, 1e-5)
    np.testing.assert_allclose(model.get_weights()[0].ravel(), best, atol=5e-3)


@pytest.mark.parametrize("radius", [0.05, 5])
def test_a_bound_on_the_norm_holds_only_where_it_binds(radius):
    model = linear(use_bias=False, kernel_constraint=keras.constraints.MaxNorm(radius))
    model.set_weights([np.array([[0, 100]] * 6)])  # one column at zero, one far outside
    minn.fit_lbfgs(model, X, Y, "mse", 10, verbose=0)
    for found, y in zip(model.get_weights()[0].T, Y.T, strict=True):

        def ridge(strength, y=y):
            return np.linalg.solve(X.T @ X + strength * np.eye(6), X.T @ y)

        binds = np.linalg.norm(ridge(0)) > radius
        best = ridge(optimize.brentq(lambda s: np.linalg.norm(ridge(s)) - radius, 0, 1e6) if binds else 0)
        np.testing.assert_allclose(found, best, atol=5e-4)


@pytest.mark.parametrize("place", ["nested model", "activation"])
def test_every_activity_regulariser_counts(place):
    layer = minn.MeshInformed(SPACE, SPACE, 0.3, activation=keras.layers.LeakyReLU())
    model = keras.Sequential([keras.Input((SPACE.dim,)), inner := keras.Sequential([layer])])
    (layer.activation if place == "activation" else inner).activity_regularizer = keras.regularizers.L2(0.1)
    loss = minn.fit_lbfgs(model, FIELDS[:1], FIELDS[1:2], "mse", 1, verbose=0).history["loss"][-1]
    u = model(FIELDS[:1]).numpy()
    assert loss == pytest.approx(np.mean((u - FIELDS[1]) ** 2) + 0.1 * np.sum(u**2), 1e-5)


@pytest.mark.parametrize(
    ("units", "loss", "labels"),
    [
        (1, "binary_crossentropy", Y[:, 0] > 0),
        (2, "sparse_categorical_crossentropy", Y.argmax(1)),
        (2, "categorical_crossentropy", np.eye(2)[Y.argmax(1)]),
    ],
)
def test_accuracy_means_what_it_does_in_compile(units, loss, labels):
    model = keras.Sequential([keras.Input((6,)), keras.layers.Dense(units, "sigmoid" if units == 1 else "softmax")])
    found = minn.fit_lbfgs(model, X, labels, loss, 1, verbose=0, metrics=["accuracy"]).history["accuracy"][-1]
    model.compile(loss=loss, metrics=["accuracy"])
    assert 0.5 < found == pytest.approx(model.evaluate(X, labels, verbose=0)[1])


def test_several_inputs_and_named_outputs():
    a, b = keras.Input((2,), name="a"), keras.Input((4,), name="b")
    both = keras.layers.Dropout(0.5)(keras.layers.Concatenate()([a, b]))
    model = keras.Model({"a": a, "b": b}, [keras.layers.Dense(1, name=name)(both) for name in "vu"])
    x, y = {"a": X[:, :2], "b": X[:, 2:]}, {"u": X[:, 0], "v": X[:, 3] + 1}
    minn.fit_lbfgs(model, x, y, {"u": "mse", "v": keras.losses.Huber(reduction="sum")}, 10, verbose=0)
    np.testing.assert_allclose(np.hstack(model(x)), np.stack([y["v"], y["u"]], axis=1), atol=1e-2)


def test_a_subclassed_classifier():
    class Classifier(keras.Model):
        def __init__(self):
            super().__init__()
            self.dense = keras.layers.Dense(2, "softmax")

        def call(self, x):
            return self.dense(x)

    model, labels = Classifier(), (X[:, 0] > 0).astype(int)
    minn.fit_lbfgs(model, X, labels, "sparse_categorical_crossentropy", 3, verbose=0)
    np.testing.assert_array_equal(np.argmax(model(X), axis=1), labels)


def test_without_numba_training_goes_through_tensorflow(monkeypatch):
    for module in (native, chain):
        monkeypatch.setattr(module, "unavailable", lambda: "Numba is missing")
    history = fit(network(), 2)
    assert "Numba is missing" in history.path and history.history["loss"][1] < history.history["loss"][0]
    with pytest.raises(ImportError, match="engine='tfp'"):
        fit(network(), 1, engine="compact")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X[:, :5]}, r"x has the shape \(50, 5\)"),
        ({"y": Y[:, :1]}, r"y has the shape \(50, 1\)"),
        ({"y": Y[:49]}, "equally many"),
        ({"x": X[:0], "y": Y[:0]}, "at least one sample"),
        ({"y": np.where(np.arange(50)[:, None] == 7, np.nan, Y)}, "NaN or infinity, first in sample 7"),
        ({"validation_data": (X * np.inf, Y)}, "validation x holds NaN"),
        ({"validation_data": X}, "pair"),
        ({"y": Y * 1e30}, "before training"),
        ({"engine": "newton"}, "compact"),
        ({"epochs": -1}, "whole number"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        minn.fit_lbfgs(linear(), **{"x": X, "y": Y, "loss": "mse", "epochs": 1, **changes})
