import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest

import fem
from keras_minn.cli import main
from keras_minn.report import read_report

UNUSED = [0, 17]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A surrogate of a vector field, from a mesh file with two points that no cell uses."""
    folder, mesh = tmp_path_factory.mktemp("trained"), fem.Mesh.grid(6, 5)
    used = np.delete(np.arange(32), UNUSED)
    points = np.full((32, 2), 0.5)
    points[used] = mesh.points
    x = np.random.default_rng(0).uniform(-1, 1, (50, 2)) @ np.cos(4 * points.T)
    file = folder / "data.npz"
    np.savez(file, points=points, cells=used[mesh.cells], x=x, y=np.stack([1 + x**2, -x], axis=-1))
    arrays = ["--inputs", f"{file}:x", "--outputs", f"{file}:y"]
    options = ["--out", str(folder / "out"), "--time", "1", "--test-share", "0.2", "--quiet"]
    assert main(["train", "--mesh", str(file), *arrays, *options]) == 0
    return folder


def test_train_leaves_a_whole_result_folder(trained):
    report = read_report(trained / "out")
    names = {"model.keras", "saved_model", "test.npz", "trust.npz", "report.json", "report.html", "training.png"}
    assert {path.name for path in (trained / "out").iterdir()} >= names
    assert not report["problems"]
    assert report["test_error"] < report["baselines"]["training_mean"]
    assert (report["train_samples"], report["test_samples"]) == (40, 10)
    assert trained.name not in (trained / "out" / "report.json").read_text()


def test_predictions_line_up_with_the_users_arrays_and_the_report(trained):
    out, data = trained / "out", np.load(trained / "data.npz")
    assert main(["predict", str(out), "--inputs", f"{trained / 'data.npz'}:x", "--out", "y.npz"]) == 0
    y, report = np.load("y.npz")["outputs"], read_report(out)
    assert y.shape == data["y"].shape
    assert np.flatnonzero(np.isnan(y).any(axis=(0, 2))).tolist() == UNUSED

    test, rows = fem.Dataset.load(out / "test.npz"), report["test_indices"]
    truth, found = (np.delete(array[rows], UNUSED, axis=1).reshape(10, -1) for array in (data["y"], y))
    np.testing.assert_array_equal(truth, test.outputs)
    errors = test.output_space.norm(truth - found) / test.output_space.norm(truth)
    stated = [report[f"test_error{suffix}"] for suffix in ("", "_median", "_worst")]
    assert [errors.mean(), np.median(errors), errors.max()] == pytest.approx(stated, rel=1e-3)

    np.save("one.npy", data["x"][3])
    assert main(["predict", str(out), "--inputs", "one.npy", "--out", "y.npy"]) == 0
    np.testing.assert_allclose(np.load("y.npy"), y[3], atol=1e-5)


def test_predict_refuses_bad_inputs_and_damaged_models(trained, refused):
    shutil.copytree(trained / "out", "out")
    command = ["predict", "out", "--inputs", "x.npy", "--out", "y.npy"]
    for array, words in ((np.ones((2, 7)), "(samples, 30)"), (np.full((2, 30), np.inf), "infinity")):
        np.save("x.npy", array)
        assert words in refused(*command)
    np.save("x.npy", np.ones((2, 30)))
    with zipfile.ZipFile("out/model.keras", "w") as archive:
        archive.writestr("config.json", "{}")
    assert "cannot load" in refused(*command)
    Path("out/model.keras").write_bytes(b"PK")
    assert "damaged" in refused(*command)
    Path("out/model.keras").unlink()
    keras.Sequential([keras.Input((30,)), keras.layers.Lambda(lambda x: x)]).save("out/model.keras")
    assert "Lambda" in refused(*command)
    assert not Path("y.npy").exists()


def test_the_saved_model_runs_without_our_packages(trained):
    script = """
import json, sys
sys.modules["fem"] = sys.modules["keras_minn"] = None
import numpy as np, tensorflow as tf
loaded, x = tf.saved_model.load(sys.argv[1] + "/saved_model"), np.load(sys.argv[1] + "/test.npz")["inputs"]
(y,) = loaded.signatures["serving_default"](inputs=tf.constant(x[:3], "float32")).values()
print(json.dumps([*y.numpy().tolist(), *loaded.serve(x[3:].astype("float32")).numpy().tolist()]))
"""
    result = subprocess.run([sys.executable, "-c", script, trained / "out"], capture_output=True, check=True)
    expected = keras.saving.load_model(trained / "out/model.keras")(np.load(trained / "out/test.npz")["inputs"])
    np.testing.assert_allclose(json.loads(result.stdout), expected, atol=1e-5)


def test_a_released_result_folder_predicts_silently_in_a_fresh_process(fixtures):
    folder = fixtures / "results_v1"
    command = ["predict", folder, "--inputs", f"{folder / 'test.npz'}:inputs", "--out", "y.npy", "--quiet"]
    clean = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    result = subprocess.run([sys.executable, "-m", "keras_minn", *command], capture_output=True, env=clean)
    assert (result.returncode, result.stdout, result.stderr) == (0, b"", b"")
    test = fem.Dataset.load(folder / "test.npz")
    errors = test.output_space.norm(test.outputs - np.load("y.npy")) / test.output_space.norm(test.outputs)
    assert errors.mean() == pytest.approx(read_report(folder)["test_error"], rel=1e-3)


def test_generate_writes_the_problems_dataset():
    assert main(["generate", "area", "--samples", "3", "--seed", "5", "--step", "0.5", "--out", "a/b.npz"]) == 0
    data = fem.Dataset.load("a/b.npz")
    expected = fem.problems.AreaOperator(data.output_space.mesh).dataset(3, seed=5)
    np.testing.assert_allclose(data.outputs, expected.outputs)
    assert 0.3 < data.output_space.mesh.h < 0.55
    assert any(Path("cache").iterdir())


def test_run_passes_its_options_on(capsys):
    assert main(["run", "advection", "--quick", "--epochs", "1", "--seed", "3", "--out", "out"]) == 0
    assert read_report("out")["seed"] == 3
    assert "test error" in capsys.readouterr().out


def test_uq_refuses_the_surrogate_of_another_problem(trained, refused):
    assert "run oxygen" in refused("uq", "--model", trained / "out", "--out", "study")
    assert not list(Path().iterdir())
