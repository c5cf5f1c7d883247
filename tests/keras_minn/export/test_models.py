import subprocess
import sys
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf

import fem
import keras_minn as minn
from keras_minn.experiments.fno import build_fno
from keras_minn.experiments.pod_deeponet import build_pod_deeponet
from keras_minn.export import export_onnx, export_saved_model
from keras_minn.export.frozen import Frozen, call
from keras_minn.layers.dirichlet import Dirichlet
from keras_minn.layers.kernel import KernelSum
from keras_minn.layers.logarithm import Logarithm
from keras_minn.layers.mesh_conv import MeshConv
from keras_minn.layers.mesh_unet import MeshUNet
from keras_minn.layers.pod import PODCorrection, PODEncoder
from keras_minn.numerics.pod import POD

pytest.importorskip("tf2onnx")

SPACE = fem.FESpace(fem.Mesh.grid(7, 7))
X = np.random.default_rng(0).normal(size=(23, SPACE.dim)).astype("float32")
Y = 1e6 * np.tanh(X.cumsum(axis=1))

ELSEWHERE = """
import sys
from pathlib import Path
import numpy as np

def check(folder, run):
    stored = np.load(folder / "expected.npz")
    inputs = {name[2:]: stored[name] for name in stored if name.startswith("x ")}
    for count in (1, 23):
        found, expected = run({name: x[:count] for name, x in inputs.items()}), stored["y"][:count]
        assert found.shape == expected.shape and found.dtype == expected.dtype, folder
        assert np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected), folder

folders = sorted(Path().iterdir())
sys.modules.update(dict.fromkeys(["fem", "keras_minn", "keras", "tensorflow"]))
import onnxruntime
for folder in folders:
    session = onnxruntime.InferenceSession(folder / "model.onnx")
    check(folder, lambda x: session.run(["outputs"], x)[0])

del sys.modules["tensorflow"], sys.modules["keras"]
import tensorflow as tf
for folder in folders:
    loaded = tf.saved_model.load(str(folder / "saved"))
    check(folder, lambda x: loaded.serve(*x.values()).numpy())
    for name in ("serve", "serving_default"):
        check(folder, lambda x: loaded.signatures[name](**x)["output_0"].numpy())
print(len(folders))
"""


def chain(*layers, dtype="float32"):
    return keras.Sequential([keras.Input((SPACE.dim,), dtype=dtype), *layers])


def mesh_informed():
    coarse = SPACE.coarsen(2)
    return chain(
        minn.Normalize.from_data(X),
        minn.MeshInformed(SPACE, coarse, 0.4, fem.Geodesic(SPACE.mesh), keras.layers.LeakyReLU(0.1)),
        minn.MeshInformed(coarse, coarse, 0.4, fem.Periodic((1, None)), "tanh", backend="sparse"),
        keras.layers.Dense(coarse.dim, "gelu"),
        keras.layers.Dropout(0.5),
        minn.MeshInformed(coarse, SPACE, 0.5),
        minn.Denormalize.from_data(Y),
        minn.Operator(SPACE.gradient_matrix),
    )


def in_float64():
    activations = ("gelu", "silu", "elu", "selu", "softplus", "softsign", "tanh")
    shapes = {"rates": (49,), "centres": (6, 49), "amounts": (6, 5), "slopes": (49, 5), "offset": (5,)}
    return chain(
        minn.MeshInformed(SPACE, SPACE, 0.2, activation="leaky_relu", dtype="float64"),
        *(keras.layers.Activation(name, dtype="float64") for name in activations),
        KernelSum({name: np.random.default_rng(0).random(shape) for name, shape in shapes.items()}, dtype="float64"),
        dtype="float64",
    )


def convolutions():
    coarse = SPACE.coarsen(2)
    return chain(
        Logarithm(np.resize([0, 0.1], SPACE.dim)),
        MeshConv(SPACE, SPACE, 3, activation="gelu"),
        MeshConv(SPACE, coarse, 4, activation="silu", degree=0),
        MeshUNet(coarse, 2, widths=3, levels=2),
        MeshConv(coarse, SPACE, 1, use_bias="node"),
        keras.layers.Flatten(),
        Dirichlet(SPACE, lambda x: x[:, 0]),
    )


def two_inputs():
    field, boundary = keras.Input((SPACE.dim,), name="field"), keras.Input((24,), name="boundary")
    basis = POD(SPACE, X, 5)
    u = PODCorrection(basis, SPACE.coarsen(2), 0.5)(PODEncoder(basis)(field))
    return keras.Model({"field": field, "boundary": boundary}, Dirichlet(SPACE)([u, boundary]))


def automatic():
    """Whichever families win in so short a time."""
    with warnings.catch_warnings(action="ignore"):
        return minn.fit_surrogate(fem.Dataset(X, X + 1e-3 * X**2, SPACE), 0.5, verbose=0)


def shaken(model):
    """With no weight left at zero, where it would hide a fault."""
    rng = np.random.default_rng(0)
    model.set_weights([weight + 0.1 * rng.normal(size=weight.shape) for weight in model.get_weights()])
    return model


BUILDERS = {
    "mesh-informed": mesh_informed,
    "float64": in_float64,
    "convolutions": convolutions,
    "two inputs": two_inputs,
    "automatic": automatic,
    "fno": lambda: build_fno(X, Y, (7, 7), depth=1, channels=3, modes=2, head=4),
    "fno in 1D": lambda: build_fno(X[:, :2], Y, (49,), depth=1, channels=3, modes=4, hidden=(5,)),
    "pod-deeponet": lambda: build_pod_deeponet(X, Y, (7, 7), modes=4, hidden=(5,), filters=(2,)),
}


def test_every_kind_of_model_runs_without_our_packages(tmp_path, caplog):
    for name, build in BUILDERS.items():
        model, folder = shaken(build()), tmp_path / name
        export_onnx(model, folder / "model.onnx")
        export_saved_model(model, folder / "saved")
        inputs = {
            x.name if len(model.inputs) > 1 else "inputs": X[:, : x.shape[1]].astype(x.dtype) for x in model.inputs
        }
        expected = call(model, list(inputs.values()))
        np.savez(folder / "expected.npz", y=expected, **{f"x {key}": x for key, x in inputs.items()})
    assert not [record for record in caplog.records if "tf2onnx" in record.pathname]
    done = subprocess.run([sys.executable, "-c", ELSEWHERE], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == f"{len(BUILDERS)}\n", done.stderr


def test_a_saved_model_gives_derivatives_and_works_as_a_keras_layer(tmp_path):
    model = shaken(mesh_informed())
    product = model.layers[2]._product
    export_saved_model(model, tmp_path)
    assert model.layers[2]._product is product
    x, loaded, slopes = tf.constant(X), tf.saved_model.load(str(tmp_path)), []
    for function in (model, loaded.serve, keras.layers.TFSMLayer(str(tmp_path))):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = function(x)
        slopes.append(tape.gradient(y, x))
    for slope in slopes[1:]:
        assert np.linalg.norm(slope - slopes[0]) < 1e-5 * np.linalg.norm(slopes[0])


def test_a_model_with_a_branch_still_gives_a_saved_model(tmp_path):
    model = chain(keras.layers.Lambda(lambda x: tf.cond(x[0, 0] > 0, lambda: x, lambda: -x), output_shape=(49,)))
    export_saved_model(model, tmp_path / "saved")
    np.testing.assert_array_equal(tf.saved_model.load(str(tmp_path / "saved")).serve(-X), X * np.sign(X[0, 0]))
    with pytest.raises(ValueError, match=r"no tf\.function, tf\.cond"):
        export_onnx(model, tmp_path / "model.onnx")


def test_no_work_on_the_weights_alone_is_left_for_each_call():
    frozen = Frozen(mesh_informed())
    gathers = [op for op in frozen.steps if op.type == "GatherV2"]
    assert gathers and all(op.outputs[0].shape[-1] is None for op in gathers)  # each has an axis of samples


def test_the_size_is_linear_in_the_connections(tmp_path):
    sizes = []
    for side in (30, 90):  # a dense matrix would grow 81 times, and the connections 9 times
        space = fem.FESpace(fem.Mesh.grid(side, side))
        layer = minn.MeshInformed(space, space, 4.5 / (side - 1), backend="sparse")
        model, folder = keras.Sequential([keras.Input((space.dim,)), layer]), tmp_path / str(side)
        export_onnx(model, folder / "model.onnx")
        export_saved_model(model, folder / "saved")
        saved = sum(path.stat().st_size for path in (folder / "saved").rglob("*") if path.is_file())
        sizes.append(np.array([(folder / "model.onnx").stat().st_size, saved]) / layer.kernel.shape[0])
    assert (sizes[1] < 1.3 * sizes[0]).all() and (sizes[1] < 25).all()  # bytes a connection


def test_a_solids_unet_is_saved_without_the_zeros_of_its_tiles_and_loads_as_a_server_does(tmp_path):
    rng = np.random.default_rng(0)
    nodes = fem.NodeSet(rng.uniform(size=(4000, 3)))
    model = shaken(keras.Sequential([keras.Input((4000,)), MeshUNet(nodes, widths=4, levels=2)]))
    model.save(tmp_path / "model.keras")
    export_saved_model(model, tmp_path / "saved")
    saved = sum(path.stat().st_size for path in (tmp_path / "saved").rglob("*") if path.is_file())
    assert saved < 3 * (tmp_path / "model.keras").stat().st_size
    x = rng.normal(size=(2, 4000)).astype("float32")
    loaded = tf.saved_model.load(str(tmp_path / "saved"))
    found = [loaded.serve(x)]
    with tf.compat.v1.Session(graph=tf.Graph()) as session:
        served = tf.compat.v1.saved_model.load(session, ["serve"], str(tmp_path / "saved")).signature_def["serve"]
        found.append(session.run(served.outputs["output_0"].name, {served.inputs["inputs"].name: x}))
    for each in found:
        assert np.linalg.norm(each - model(x)) < 1e-5 * np.linalg.norm(model(x))
