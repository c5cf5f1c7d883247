"""`load`, on a folder that holds a U-net correcting a kernel regression."""

import pickle
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.cli import main
from keras_minn.export import predict
from keras_minn.report import load_model, write_results


@pytest.fixture
def folder(fixtures, tmp_path):
    return shutil.copytree(fixtures / "surrogate_folder_v1", tmp_path / "folder")


@pytest.fixture
def inputs(folder):
    return fem.Dataset.load(folder / "test.npz").inputs


def test_a_stored_folder_predicts_what_it_did_by_both_engines(folder, inputs):
    surrogate, expected = minn.load(folder), np.load(folder / "predictions.npy")
    for model in (surrogate.predict, surrogate.to_keras(), load_model(folder)):
        np.testing.assert_allclose(model(inputs), expected, rtol=2e-5)
    np.testing.assert_allclose(surrogate.predict(inputs[3]), expected[[3]], rtol=2e-5)


def test_loading_and_the_command_import_no_tensorflow(folder, inputs, tmp_path):
    np.save(tmp_path / "x.npy", inputs)
    script = """
import sys
import numpy as np, keras_minn as minn
from keras_minn.cli import main
assert main(["predict", "folder", "--inputs", "x.npy", "--out", "y.npy", "--quiet"]) == 0
np.testing.assert_array_equal(minn.load("folder").predict(np.load("x.npy")), np.load("y.npy"))
assert not {"tensorflow", "keras"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), np.load(folder / "predictions.npy"), rtol=2e-5)


def test_a_folder_of_the_first_release_runs_through_keras(fixtures):
    inputs = fem.Dataset.load(fixtures / "results_v1/test.npz").inputs
    surrogate = minn.load(fixtures / "results_v1")
    np.testing.assert_allclose(surrogate.predict(inputs), load_model(fixtures / "results_v1")(inputs), rtol=1e-6)
    assert isinstance(surrogate.to_keras(), keras.Model)


def test_a_model_that_was_trained_further_is_the_one_that_predicts(folder, inputs):
    model = minn.load(folder).to_keras()
    model.set_weights([2 * weight for weight in model.get_weights()])
    model.save(folder / "model.keras")
    assert not np.allclose(model(inputs), np.load(folder / "predictions.npy"), rtol=1e-3)
    for outputs in (minn.load(folder).predict(inputs), predict(model, inputs)):
        np.testing.assert_allclose(outputs, model(inputs), rtol=1e-5)


def test_threads_share_one_surrogate_and_processes_get_a_copy(folder, inputs):
    surrogate = minn.load(folder)
    batches = [np.resize(np.roll(inputs, k, axis=0), (1 + 7 * k, inputs.shape[1])) for k in range(40)]
    with ThreadPoolExecutor(8) as pool:
        for together, x in zip(pool.map(surrogate.predict, batches), batches, strict=True):
            np.testing.assert_array_equal(together, surrogate.predict(x))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(surrogate))(inputs), surrogate(inputs))


def test_working_memory_does_not_grow_with_the_batch(folder, inputs):
    surrogate, extra = minn.load(folder), []
    for count in (2_000, 20_000):
        x = np.resize(inputs, (count, inputs.shape[1]))
        tracemalloc.start()
        outputs = surrogate.predict(x)
        extra.append(tracemalloc.get_traced_memory()[1] - outputs.nbytes - 8 * x.nbytes)
        tracemalloc.stop()
    assert extra[1] < extra[0] + 0.2 * outputs.nbytes


def test_bad_inputs_are_named_and_unusual_ones_warned_of(folder, inputs):
    surrogate = minn.load(folder)
    for bad, words in ((inputs[:, :1], r"shape \(samples, 2\)"), (inputs[:0], "shape"), ([1, np.nan], "Sample 0")):
        with pytest.raises(ValueError, match=words):
            surrogate.predict(bad)
    for keyword, words in (("times", "steady"), ("mesh", "one mesh")):
        with pytest.raises(ValueError, match=words):
            surrogate.predict(inputs, **{keyword: 1})
    with pytest.warns(UserWarning, match="training"):
        surrogate.predict(100 * inputs)


def test_no_damage_to_the_file_reaches_the_kernels(folder, inputs, capsys):
    path = folder / "surrogate.npz"
    with np.load(path) as stored:
        arrays = dict(stored)
    damages = [{name: array[:-1]} for name, array in arrays.items() if array.ndim and len(array) > 1]
    damages += [{name: array + 10**6} for name, array in arrays.items() if array.dtype.kind == "i" and array.ndim]
    for damage in damages:
        np.savez(path, **arrays | damage)
        with pytest.raises(ValueError, match=r"surrogate\.npz"):
            minn.load(folder)
    np.savez(path, **arrays | {"surrogate_version": 99})
    np.save(folder / "x.npy", inputs)
    assert main(["predict", str(folder), "--inputs", str(folder / "x.npy"), "--out", str(folder / "y.npy")]) == 1
    assert "newer release" in capsys.readouterr().err


def test_a_stored_folder_in_time_predicts_its_decay(fixtures):
    folder, times = fixtures / "runs_folder_v2", np.array([0, 0.5, 1])
    found, decay = minn.load(folder).predict([[1.5]], times=times), np.exp(-1.5 * times)[:, None]
    np.testing.assert_allclose(found["u"][0], decay * np.sin(np.linspace(0, np.pi, 9)), atol=2e-3)
    np.testing.assert_allclose(found["peak"][0], decay, atol=2e-3)
    with pytest.warns(UserWarning, match="'rate'"):
        minn.load(folder).predict([[9.0]])


def test_predict_warns_of_shuffled_nodes_as_the_command_does(tmp_path, capfd):
    space, rng = fem.FESpace(fem.Mesh.interval(0, 1, 29)), np.random.default_rng(0)
    f = rng.normal(size=(80, 2)) @ np.cos(np.outer([2, 5], space.nodes))
    model = keras.Sequential([keras.Input((30,)), keras.layers.Identity()])
    write_results(tmp_path / "out", model, *fem.Dataset(f, 1.1 * f, space).split(70), {}, 1, {})
    np.save(tmp_path / "x.npy", shuffled := f[:1, rng.permutation(30)])
    with pytest.warns(UserWarning, match="order of its nodes") as caught:
        minn.load(tmp_path / "out").predict(shuffled)
    arguments = ["predict", tmp_path / "out", "--inputs", tmp_path / "x.npy", "--out", tmp_path / "y.npy"]
    assert main([str(each) for each in arguments]) == 0
    assert str(caught[0].message) in capfd.readouterr().err
