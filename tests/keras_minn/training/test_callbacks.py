"""Every callback that Keras has either works in `fit_lbfgs` or is refused at the start."""

import json
from importlib.util import find_spec

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import callbacks

import fem
import keras_minn as minn

SPACE = fem.FESpace(fem.Mesh.grid(5, 5))
X, OTHER = np.random.default_rng(0).standard_normal((2, 30, 25))
REFUSED = {
    "BackupAndRestore": (lambda folder: callbacks.BackupAndRestore(folder), "checkpoint=FILE"),
    "LearningRateScheduler": (lambda _: callbacks.LearningRateScheduler(lambda epoch: 0.1), "no learning rate"),
    "ReduceLROnPlateau": (lambda _: callbacks.ReduceLROnPlateau(), "no learning rate"),
    "SwapEMAWeights": (lambda _: callbacks.SwapEMAWeights(), "no moving average"),
    "TensorBoard": (lambda folder: callbacks.TensorBoard(folder, write_steps_per_second=True), "Leave that argument"),
    "EarlyStopping": (lambda _: callbacks.EarlyStopping("val_luck"), "Pass `mode="),
    "OrbaxCheckpoint": (lambda _: object.__new__(callbacks.OrbaxCheckpoint), "Compile the model"),  # without Orbax
    "Callback": (lambda _: callbacks.Callback, "must be instances"),
}


@pytest.fixture
def model():
    layers = [minn.MeshInformed(SPACE, SPACE, 0.3, activation=activation) for activation in ("tanh", None)]
    return keras.Sequential([keras.Input((25,)), *layers])


def fit(model, listeners, epochs=2, verbose=0):
    options = {"metrics": [minn.RelativeL2Error(SPACE)], "verbose": verbose}
    return minn.fit_lbfgs(model, X, np.abs(X), "mse", epochs, (OTHER, np.abs(OTHER)), listeners, **options)


def test_none_is_overlooked():
    used_below = {"CSVLogger", "History", "LambdaCallback", "ModelCheckpoint", "ProgbarLogger", "RemoteMonitor"}
    known = {*REFUSED, *used_below, "TerminateOnNaN", "CallbackList"}
    assert {name for name in dir(callbacks) if name[0].isupper()} <= known


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_come_before_training(name, model, tmp_path):
    (make, reason), before = REFUSED[name], model.get_weights()[0]
    with pytest.raises(ValueError, match=reason):
        fit(model, [make(tmp_path)])
    np.testing.assert_array_equal(model.get_weights()[0], before)


@pytest.mark.parametrize("options", [{}, {"save_best_only": True, "monitor": "loss"}])
def test_a_checkpoint_within_an_epoch_has_that_iterations_weights(options, model, tmp_path):
    losses = []
    record = callbacks.LambdaCallback(on_train_batch_end=lambda _, logs: losses.append(logs["loss"]))
    fit(model, [record, callbacks.ModelCheckpoint(tmp_path / "{epoch}.keras", save_freq=15, **options)])
    for epoch in (1, 2):
        saved = keras.saving.load_model(tmp_path / f"{epoch}.keras")
        assert np.mean((saved(X) - np.abs(X)) ** 2) == pytest.approx(losses[15 * epoch - 1], 1e-4)


def test_monitors_know_which_way_our_metric_improves(model, tmp_path):
    name, path = "val_relative_l2_error", tmp_path / "best.weights.h5"
    saver = callbacks.ModelCheckpoint(path, name, save_best_only=True, save_weights_only=True)
    errors = fit(model, [callbacks.EarlyStopping(name, patience=2), saver], 50).history[name]
    assert np.argmin(errors) == len(errors) - 3
    model.load_weights(path)
    assert float(minn.RelativeL2Error(SPACE)(np.abs(OTHER), model(OTHER))) == pytest.approx(min(errors), 1e-4)


def test_the_loggers_get_every_epoch(model, tmp_path, monkeypatch, capsys):
    posted, own = [], callbacks.History()
    monkeypatch.setattr("requests.post", lambda _, data, **__: posted.append(json.loads(data["data"])))
    loggers = [callbacks.CSVLogger(tmp_path / "log.csv"), callbacks.RemoteMonitor("unused"), callbacks.ProgbarLogger()]
    assert fit(model, [*loggers, own, callbacks.TerminateOnNaN()], verbose=2) is own
    table = np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True)
    assert [*table["val_loss"]] == [logs["val_loss"] for logs in posted] == own.history["val_loss"]
    assert capsys.readouterr().out.count("20/20") == 2


def test_tensorboard(model, tmp_path):
    board = callbacks.TensorBoard(str(tmp_path), histogram_freq=1, update_freq=5)
    if not find_spec("tensorboard"):
        with pytest.raises(ValueError, match="pip install tensorboard"):
            fit(model, [board])
        return
    history = fit(model, [board])
    (file,) = (tmp_path / "validation").iterdir()
    values = [value for event in tf.compat.v1.train.summary_iterator(str(file)) for value in event.summary.value]
    logged = [tf.make_ndarray(value.tensor) for value in values if value.tag == "epoch_loss"]
    np.testing.assert_allclose(logged, history.history["val_loss"], rtol=1e-6)
