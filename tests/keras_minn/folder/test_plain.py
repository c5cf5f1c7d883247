"""A result folder's model may hold our layers and Keras's plain ones, and nothing else."""

import json
import shutil
import zipfile

import keras
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.folder.plain import foreign


@pytest.fixture
def folder(fixtures, tmp_path):
    return shutil.copytree(fixtures / "results_v1", tmp_path / "folder")


def config_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("config.json"))


def test_the_released_models_are_plain(fixtures):
    for path in fixtures.rglob("*.keras"):
        assert not [*foreign(config_of(path))], path


def test_a_model_of_plain_layers_and_operations_loads(folder):
    inputs, layers = fem.Dataset.load(folder / "test.npz").inputs, keras.layers
    x = keras.Input(inputs.shape[1:])
    inner = keras.Sequential([layers.Dense(4, "gelu", kernel_regularizer="l2", kernel_constraint="non_neg")])
    inner.compile("adam", "mse", metrics=["mae"])
    y = layers.Conv1D(2, 1, activation=layers.LeakyReLU())(layers.Reshape((2, 2))(2 * inner(x)[:, ::-1] + 1))
    y = layers.Dropout(0.1)(layers.BatchNormalization()(layers.Flatten()(keras.activations.relu(y))))
    model = keras.Model(x, layers.Concatenate()([keras.ops.tanh(y), layers.Rescaling(2.0)(x)]))
    model.save(folder / "model.keras")
    np.testing.assert_allclose(minn.load(folder).to_keras()(inputs), model(inputs))


def entry(name, module="keras.layers", registered=None, config=None):
    return {"module": module, "class_name": name, "config": config or {}, "registered_name": registered}


@pytest.mark.parametrize(
    ("layer", "name"),
    [
        (entry("TFSMLayer"), "TFSMLayer"),
        (entry("Lambda"), "Lambda"),
        (entry("TorchModuleWrapper"), "TorchModuleWrapper"),
        (entry("StringLookup"), "StringLookup"),
        (entry("TFSMLayer", "keras.src.export.tfsm_layer", "TFSMLayer"), "TFSMLayer"),
        (entry("TFSMLayer", registered="keras_minn>TFSMLayer"), "TFSMLayer"),
        (entry("Dense", registered="theirs>Dense"), "Dense"),
        ({"class_name": "TFSMLayer", "config": {}}, "TFSMLayer"),
        (entry("TimeDistributed", config={"layer": entry("TFSMLayer")}), "TFSMLayer"),
        (entry("Dense", config={"activation": entry("function", "keras.utils", config="get_file")}), "get_file"),
    ],
)
def test_anything_else_is_refused_before_keras_reads_it(layer, name, folder, monkeypatch):
    config = config_of(folder / "model.keras")
    config["config"]["layers"].append(layer)
    with zipfile.ZipFile(folder / "model.keras", "w") as archive:
        archive.writestr("config.json", json.dumps(config))
    monkeypatch.delattr(keras.saving, "load_model")
    with pytest.raises(ValueError, match=f"holds '{name}'"):
        minn.load(folder)
