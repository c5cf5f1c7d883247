import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

import fem
import keras_minn as minn


def python(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_importing_is_silent_and_light(tmp_path):
    done = python("import sys, fem, keras_minn; assert not {'keras', 'tensorflow'} & set(sys.modules)", tmp_path)
    assert done.stdout == done.stderr == ""


@pytest.mark.parametrize("imports", ["keras, keras_minn", "keras_minn, tensorflow, keras"])
def test_the_first_format_loads_in_a_fresh_process(imports, fixtures):
    python(
        f"import numpy as np, {imports}\n"
        "model, stored = keras.saving.load_model('model_v1.keras'), np.load('model_v1.npz')\n"
        "np.testing.assert_allclose(model(stored['x']), stored['y'], atol=1e-5)\n"
        "np.testing.assert_allclose(model.loss(stored['x'], stored['y']), stored['loss'], rtol=1e-5)",
        fixtures,
    )


def test_the_first_format_of_the_other_layers_loads_in_a_fresh_process(fixtures):
    python(
        "import numpy as np, keras, keras_minn\n"
        "model, stored = keras.saving.load_model('layers_v1.keras'), np.load('layers_v1.npz')\n"
        "np.testing.assert_allclose(model(stored['x']), stored['y'], rtol=1e-4, atol=1e-4)",
        fixtures,
    )


@pytest.mark.parametrize(("backend", "name"), [("jax", "MeshInformed"), ("torch", "fit_lbfgs")])
def test_another_backend_is_refused_whether_or_not_it_is_installed(backend, name, tmp_path):
    code = f"import os; os.environ['KERAS_BACKEND'] = {backend!r}; import keras_minn; keras_minn.{name}"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert f"set to {backend}. Set the environment variable KERAS_BACKEND=tensorflow" in done.stderr


def test_exports_run_without_our_packages(tmp_path):
    fine = fem.FESpace(fem.Mesh.grid(9, 9))
    coarse = fine.coarsen(2)
    x = np.random.default_rng(0).standard_normal((7, 81)).astype("float32")
    model = keras.Sequential(
        [
            keras.Input((81,)),
            minn.Normalize.from_data(x),
            minn.MeshInformed(fine, coarse, 0.3, activation=keras.layers.LeakyReLU(0.1), backend="sparse"),
            minn.MeshInformed(coarse, fine, 0.4),
        ]
    )
    model.predict(x, verbose=0)
    model.export(tmp_path / "exported", verbose=False)
    tensor = tf.constant(x)
    with tf.GradientTape() as tape:
        tape.watch(tensor)
        y = model(tensor)
    np.savez(tmp_path / "expected.npz", x=x, y=y, slope=tape.gradient(y, tensor))
    python(
        "import sys; sys.modules['fem'] = sys.modules['keras_minn'] = None\n"
        "import numpy as np, tensorflow as tf\n"
        "loaded, stored = tf.saved_model.load('exported'), np.load('expected.npz')\n"
        "x = tf.constant(stored['x'][:3])\n"
        "with tf.GradientTape() as tape: tape.watch(x); y = loaded.serve(x)\n"
        "np.testing.assert_allclose(y, stored['y'][:3], atol=1e-5)\n"
        "np.testing.assert_allclose(tape.gradient(y, x), stored['slope'][:3], atol=1e-5)",
        tmp_path,
    )


def test_a_saved_model_is_little_larger_than_its_weights(tmp_path):
    points = np.random.default_rng(0).random((3000, 2))
    model = keras.Sequential([keras.Input((3000,)), minn.MeshInformed(points, points, 0.15)])
    model.save(tmp_path / "model.keras")
    assert (tmp_path / "model.keras").stat().st_size < 1.1 * 4 * model.count_params()
