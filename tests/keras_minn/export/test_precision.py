"""Global settings of precision do not reach a surrogate, nor the check of its export."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_minn as minn
from keras_minn.export import export_onnx


@pytest.fixture
def mixed_precision():
    keras.config.set_dtype_policy("mixed_float16")
    yield
    keras.config.set_dtype_policy("float32")


def test_a_surrogate_ignores_a_policy_of_mixed_precision(fixtures, tmp_path, mixed_precision):
    surrogate = minn.load(fixtures / "shapes_folder_v2")
    x = surrogate.test.take([0]).inputs.astype("float32")
    mesh = surrogate.test.meshes[0]
    model = surrogate.to_keras(mesh)
    assert keras.config.dtype_policy().name == "mixed_float16"
    model.save(tmp_path / "model.keras")
    for found in (model(x), keras.saving.load_model(tmp_path / "model.keras")(x)):
        for name, truth in surrogate.predict(x, mesh=mesh, warn=False).items():
            assert np.linalg.norm(found[name] - truth) < 1e-5 * np.linalg.norm(truth)


class AsOnRecentGPUs(keras.layers.Layer):
    """It loses digits when it runs at once while TF32 is allowed."""

    def call(self, x):
        is_rounded = tf.executing_eagerly() and tf.config.experimental.tensor_float_32_execution_enabled()
        return x * (2.01 if is_rounded else 2.0)


def test_an_export_is_checked_without_tf32(tmp_path):
    pytest.importorskip("onnxruntime")
    assert export_onnx(keras.Sequential([keras.Input((4,)), AsOnRecentGPUs()]), tmp_path / "m.onnx") < 1e-6
    assert tf.config.experimental.tensor_float_32_execution_enabled()
