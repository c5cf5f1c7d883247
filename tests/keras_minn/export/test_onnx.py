import json
import sys

import keras
import meshio
import numpy as np
import pytest
import tensorflow as tf

import fem
from keras_minn.cli import main
from keras_minn.export import export_onnx
from keras_minn.export.fields import field_files, write_fields
from keras_minn.report import load_model

onnxruntime = pytest.importorskip("onnxruntime")


def chain(*layers):
    return keras.Sequential([keras.Input((4,)), *layers])


def test_the_command_exports_a_folder_of_the_first_release(fixtures, tmp_path, capfd):
    folder, out = fixtures / "results_v1", tmp_path / "new" / "my.model.onnx"
    command = ["export", str(folder), "--onnx", str(out)]
    assert main(command) == 0
    assert "agrees with Keras" in capfd.readouterr().out
    endings = ("fields.json", "fields.npz", "mesh.vtu", "onnx")
    assert sorted(path.name for path in out.parent.iterdir()) == [f"my.model.{ending}" for ending in endings]
    x = fem.Dataset.load(folder / "test.npz").inputs.astype("float32")
    (y,) = onnxruntime.InferenceSession(out).run(["outputs"], {"inputs": x})
    np.testing.assert_allclose(y, load_model(folder)(x), rtol=1e-5, atol=1e-6)

    out.unlink()
    assert main(command) == 1 and not out.exists()
    assert "my.model.fields.json already exists" in capfd.readouterr().err
    assert main([*command, "--overwrite", "--quiet"]) == 0 and out.exists()


def test_a_missing_extra_is_named(fixtures, tmp_path, monkeypatch, capfd):
    monkeypatch.setitem(sys.modules, "tf2onnx", None)
    assert main(["export", str(fixtures / "results_v1"), "--onnx", str(tmp_path / "m.onnx")]) == 1
    assert "needs tf2onnx. Run: pip install tf2onnx" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (tf.math.digamma, "onnxruntime cannot run this model"),
        (lambda x: x + tf.random.uniform(tf.shape(x)), "differ from Keras's"),
        (lambda x: tf.numpy_function(np.sin, [x], x.dtype), "calls Python"),
        (lambda x: x / 0, "not finite"),
    ],
)
def test_a_file_that_would_not_work_is_never_written(function, message, tmp_path):
    (tmp_path / "m.onnx").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        export_onnx(chain(keras.layers.Lambda(function, output_shape=(4,))), tmp_path / "m.onnx", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_wrong_dataset_or_an_unbuilt_model_is_refused(tmp_path):
    data = fem.Dataset(np.ones((2, 4)), np.ones((2, 3)), None, fem.FESpace(fem.Mesh.interval(0, 1, 2)))
    with pytest.raises(ValueError, match="kind that it was trained on"):
        export_onnx(chain(keras.layers.Dense(2)), tmp_path / "m.onnx", data)
    with pytest.raises(ValueError, match=r"keras\.Input"):
        export_onnx(keras.Sequential([keras.layers.Dense(2)]), tmp_path / "m.onnx")


def test_the_fields_are_described_in_plain_files(fixtures, tmp_path):
    fine, coarse = fem.FESpace(fem.Mesh.grid(3, 3), components=2), fem.FESpace(fem.Mesh.grid(2, 2), degree=0)
    spaces = [fem.FESpace(fem.Mesh.grid(3, 3)), None, coarse, None]
    names = {"input_names": ["T", "a", "../k", "b"], "output_name": "vélocité", "parameter_names": ["p", "q", "r"]}
    data = fem.Dataset([np.ones((1, n)) for n in (9, 2, 2, 1)], np.ones((1, 18)), spaces, fine, **names)
    write_fields(data, tmp_path, (None, None))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(field_files(data))
    fields = json.loads((tmp_path / "fields.json").read_text())
    assert fields == json.loads((fixtures / "fields_v1.json").read_text())
    arrays = np.load(tmp_path / fields["arrays"])
    for entry, space in ((fields["output"], fine), (fields["inputs"][2], coarse)):
        np.testing.assert_array_equal(arrays[entry["nodes"]], space.nodes)
        mesh = meshio.read(tmp_path / fields["meshes"][entry["mesh"]]["file"])
        np.testing.assert_array_equal(mesh.points[:, :2], arrays[entry["mesh"] + "_points"])
        np.testing.assert_array_equal(mesh.cells[0].data, space.mesh.cells)
