"""Several workers, several devices, and data larger than memory, in processes of their own."""

import json
import os
import resource
import socket
import sys

import keras
import numpy as np
import psutil
import pytest
import tensorflow as tf

import fem
import keras_minn as minn
from keras_minn.checkpoint import Checkpoint
from keras_minn.training import data, tensorflow_objective

SPACE = fem.FESpace(fem.Mesh.grid(5, 5))
X = np.random.default_rng(0).standard_normal((37, SPACE.dim))  # an odd number, so shards are uneven
Y = np.abs(X)
# Each of our layers, from and to flat fields on SPACE. All must train under MirroredStrategy.
BASIS = minn.POD(SPACE, Y, 6)
LAYERS = {
    "MeshInformed": lambda: [minn.MeshInformed(SPACE, SPACE, 0.4, activation="tanh")],
    "MeshInformed by tf.sparse": lambda: [minn.MeshInformed(SPACE, SPACE, 0.4, backend="sparse")],
    "MeshConv and MeshUNet": lambda: [minn.MeshConv(SPACE, SPACE, 2), minn.MeshUNet(SPACE, 1, 2, levels=2)],
    "POD": lambda: [keras.layers.Flatten(), minn.PODEncoder(BASIS), minn.PODCorrection(BASIS, SPACE, 0.4)],
    "Dirichlet": lambda: [minn.Dirichlet(SPACE, dofs=[0])],
    "Operator": lambda: [minn.Operator(SPACE.stiffness_matrix / 8)],
    "Normalize and Denormalize": lambda: [minn.Normalize.from_data(X), minn.Denormalize.from_data(Y)],
}


def network():
    options = {"kernel_regularizer": keras.regularizers.L2(1e-3), "dtype": "float64"}
    layers = [minn.MeshInformed(SPACE, SPACE, 0.4, None, a, True, minn.MeshHe(0), **options) for a in ("tanh", None)]
    return keras.Sequential([keras.Input((SPACE.dim,), dtype="float64"), *layers])


def outcome(model, history):
    return np.concatenate([*model.get_weights(), *history.history.values()], axis=None)


def train(strategy, case, x=X, y=Y, fail=False, **options):
    def after(step, logs):
        model.stop_training = step == 5
        if fail and step == 3:
            raise OSError("a callback's own error")

    samples, loss = {
        "native": (37, minn.L2Loss(SPACE, relative=True)),
        "a sum, by TensorFlow": (37, keras.losses.Huber(reduction="sum")),
        "an empty shard": (1, "mse"),
    }[case]
    with strategy.scope():
        model, metrics = network(), [minn.RelativeL2Error(SPACE)]
    options |= {"validation_data": (x[:20], y[:20]), "metrics": metrics, "verbose": 0}
    options |= {"callbacks": [keras.callbacks.LambdaCallback(on_train_batch_end=after)]}
    return outcome(model, minn.fit_lbfgs(model, x[:samples], y[:samples], loss, 1, **options))


CASES = ("native", "a sum, by TensorFlow", "an empty shard")


@pytest.fixture(scope="module")
def expected():
    return {case: train(tf.distribute.get_strategy(), case) for case in CASES}


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def worker(index, ports, folder, expected):
    cluster = {"worker": [f"127.0.0.1:{port}" for port in ports]}
    os.environ["TF_CONFIG"] = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
    os.environ["no_grpc_proxy"] = "127.0.0.1"  # noqa: SIM112
    strategy = tf.distribute.MultiWorkerMirroredStrategy()
    for case in CASES[1:]:
        assert_close(train(strategy, case), expected[case])
    with pytest.raises(ValueError, match="different models or data"):
        train(strategy, "native", X + index)

    Checkpoint.due = lambda self: True
    with pytest.raises((OSError, RuntimeError)[index], match="a callback's own error"):
        train(strategy, "native", fail=True, checkpoint=folder / f"{index}.npz")
    x, y = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in "xy")
    assert_close(train(strategy, "native", x, y, checkpoint=folder / f"{index}.npz"), expected["native"])


def test_two_workers_train_as_one_process_does(start, status, tmp_path, expected):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        ports = [a.getsockname()[1], b.getsockname()[1]]
    on_disk(tmp_path, x=X, y=Y)
    workers = [start(worker, index, ports, tmp_path, expected) for index in (0, 1)]
    assert [status(process) for process in workers] == [0, 0]
    assert [path.name for path in tmp_path.glob("*.npz")] == ["0.npz"]


def two_devices(expected):
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    mirrored = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    assert_close(train(mirrored, CASES[1]), expected[CASES[1]])

    start, results = None, []
    for strategy in (tf.distribute.get_strategy(), mirrored):
        with strategy.scope():
            model = keras.Sequential([keras.Input((SPACE.dim,)), *(k for make in LAYERS.values() for k in make())])
            model.compile(keras.optimizers.SGD(0.1), minn.L2Loss(SPACE), metrics=[minn.RelativeL2Error(SPACE)])
        start = start or model.get_weights()
        model.set_weights(start)
        history = model.fit(X[:32], Y[:32], batch_size=16, epochs=2, shuffle=False, verbose=0)
        assert history.history["loss"][1] < history.history["loss"][0]
        results.append(outcome(model, history))
    np.testing.assert_allclose(*results, rtol=1e-4, atol=1e-5)


def test_two_devices_train_as_one_does(start, status, expected):
    assert status(start(two_devices, expected)) == 0


def on_disk(folder, **arrays):
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    return [np.load(folder / f"{name}.npy", mmap_mode="r") for name in arrays]


@pytest.mark.parametrize("case", CASES[:2])
def test_streamed_data_trains_as_data_in_memory_does(tmp_path, monkeypatch, expected, case):
    monkeypatch.setattr(tensorflow_objective, "CHUNK_VALUES", 1)
    monkeypatch.setattr(data, "PIECE_VALUES", 1)
    assert_close(train(tf.distribute.get_strategy(), case, *on_disk(tmp_path, x=X, y=Y)), expected[case])
    x, y = on_disk(tmp_path, bad=np.where(np.arange(37)[:, None] == 35, np.inf, X), good=Y)
    with pytest.raises(ValueError, match="x holds NaN or infinity, first in sample 35"):
        train(tf.distribute.get_strategy(), case, x, y)


def capped(path):
    """Fit the mean of each column of a file, with less memory to spare than the file takes."""
    tensorflow_objective.CHUNK_VALUES = data.PIECE_VALUES = 1 << 18
    tf.config.threading.set_intra_op_parallelism_threads(2)  # every thread's stack counts as memory
    tf.config.threading.set_inter_op_parallelism_threads(1)
    y = np.load(path, mmap_mode="r")

    def fit(y, native):
        model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(y.shape[1], None, False, "zeros")])
        stop = keras.callbacks.LambdaCallback(on_train_batch_end=lambda i, logs: setattr(model, "stop_training", i > 0))
        x = np.ones((len(y), 1))
        options = {"metrics": ["mae"], "checkpoint": f"{path}{len(y)}"} if native else {}
        history = minn.fit_lbfgs(model, x, y, "mse", 1, None, [stop], verbose=0, native=native, **options)
        assert "streams" in history.path
        return model.get_weights()[0]

    for native in (True, False):  # libraries load and compile before the cap
        fit(y[7_700:8_300], native)
    cap = psutil.Process().memory_info().data + y.nbytes * 3 // 4
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    with pytest.raises(MemoryError):
        np.load(path)
    for native in (True, False):
        np.testing.assert_allclose(fit(y, native), 0.75, rtol=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere RLIMIT_DATA does not cap what is allocated")
def test_data_larger_than_memory(start, status, tmp_path):
    y = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", "float32", (32_000, 1000))
    y[8_000:] = 1
    assert status(start(capped, tmp_path / "y.npy")) == 0
    (tmp_path / "y.npy").unlink()
