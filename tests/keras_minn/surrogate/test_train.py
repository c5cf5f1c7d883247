"""`train`, `save`, `load` and `predict` on each kind of data, against closed forms."""

import multiprocessing
import pickle
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import meshio
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.cli import main
from keras_minn.explore.explorer import Explorer
from keras_minn.explore.question import Question
from keras_minn.report import read_report
from keras_minn.trust import read_trust
from tests.fem.ellipses import ellipse, torsion
from tests.keras_minn.search.machine import counted_machine

TIMES = np.linspace(0, 1, 5)
AXES = (1.2, 1.4)  # of the one mesh, and of a new shape
MESH = ellipse(*AXES)


@dataclass(frozen=True)
class Kind:
    """A load bends an elliptic membrane. In time, the deflection creeps to twice its first value."""

    shapes: str
    in_time: bool
    allowed_error: float

    def __str__(self):
        return f"{self.shapes} in time" if self.in_time else self.shapes

    def truth(self, load, mesh, axes, times=TIMES):
        field = np.sqrt(load) * torsion(mesh.points, *axes)
        return np.outer(1 + times**2, field) if self.in_time else field

    def dataset(self, count, seed=0):
        drawn = np.random.default_rng(seed).uniform(1, 1.6, (count, 3))
        loads, axes = drawn[:, :1], drawn[:, 1:]
        if self.shapes == "one mesh":
            axes, meshes = [AXES] * count, [MESH] * count
        else:
            seeds = 100 * seed + np.arange(count) if self.shapes == "remeshed" else [0] * count
            meshes = [ellipse(*each, seed=k) for each, k in zip(axes, seeds, strict=True)]
        fields = [self.truth(*each) for each in zip(loads, meshes, axes, strict=True)]
        return fem.Dataset(
            loads,
            fields,
            None,
            fem.FESpace(meshes[0]),
            output_name="u",
            parameter_names=["load"],
            times=TIMES if self.in_time else None,
            meshes=None if self.shapes == "one mesh" else meshes,
        )


ONE_MESH, RUNS = Kind("one mesh", False, 1e-3), Kind("one mesh", True, 1e-3)
MOVED_RUNS, REMESHED_RUNS = Kind("moved", True, 5e-3), Kind("remeshed", True, 0.1)
KINDS = [ONE_MESH, RUNS, Kind("moved", False, 5e-3), MOVED_RUNS, REMESHED_RUNS]
each_kind = pytest.mark.parametrize("kind", KINDS, ids=str)


@cache
def trained(kind):
    budget = 20 if kind.shapes == "remeshed" else 6
    return minn.train(kind.dataset(50), budget, test_share=0.2, verbose=0, _machine=counted_machine())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    @cache
    def folder_of(kind):
        folder = tmp_path_factory.mktemp("saved") / "results"
        trained(kind).save(folder)
        return folder

    return folder_of


def relative(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@each_kind
def test_it_is_trained_saved_loaded_and_predicts(kind, saved):
    loaded, report = minn.load(saved(kind)), read_report(saved(kind))
    with warnings.catch_warnings(action="error"):
        found = loaded.predict([[1.3]], mesh=MESH)
    assert relative(found[0], kind.truth(1.3, MESH, AXES)) < kind.allowed_error
    np.testing.assert_array_equal(found, trained(kind).predict([[1.3]], mesh=MESH))

    assert report == loaded.report == trained(kind).report and not report["problems"]
    assert report["test_error"] < min(kind.allowed_error, 0.5 * report["baselines"]["training_mean"])
    assert (report["train_samples"], report["test_samples"]) == (40, 10)
    np.testing.assert_array_equal(loaded.test.inputs, kind.dataset(50).inputs[report["test_indices"]])
    assert {"worst.png", "report.html", "bands.npz"} < set(report["files"])
    assert ("model.keras" in report["files"]) == (kind.shapes == "one mesh")
    assert trained(kind).history.choice == report["choice"]


@each_kind
def test_errors_bounds_and_bands_hold_on_new_samples(kind):
    surrogate, new = trained(kind), kind.dataset(30, seed=1)
    found = surrogate.predict(new.inputs, mesh=new.meshes)
    spaces = [fem.FESpace(mesh) for mesh in ([MESH] * 30 if new.meshes is None else new.meshes)]

    def norms(samples):
        return np.array([np.linalg.norm(space.norm(each)) for space, each in zip(spaces, samples, strict=True)])

    differences = [truth - own for truth, own in zip(new.outputs, found, strict=True)]
    errors = norms(differences)
    np.testing.assert_allclose(surrogate.evaluate(new)["u"], errors / norms(new.outputs), rtol=1e-3)

    bounds = surrogate.bound(new.inputs, 0.9, mesh=new.meshes)
    assert np.mean(errors <= bounds) >= 0.7 and (bounds < 5 * kind.allowed_error * norms(found)).all()
    bands = surrogate.band(new.inputs, 0.8, mesh=new.meshes)
    covered = [np.mean(np.abs(missed) <= band) for missed, band in zip(differences, bands, strict=True)]
    assert np.mean(covered) > 0.6 and (norms(bands) < 3 * kind.allowed_error * norms(found)).all()


@each_kind
def test_predict_warns_of_all_that_is_unusual(kind):
    surrogate = trained(kind)
    sentences = surrogate.unusual([[1.3], [30.0]], mesh=[MESH, MESH])
    assert len(sentences) == 1 and sentences[0].startswith("In sample 1, parameter 'load' is 30")
    with pytest.warns(UserWarning) as caught:
        surrogate.predict([[1.3], [30.0]], mesh=MESH)
    assert [str(each.message) for each in caught] == sentences
    with warnings.catch_warnings(action="error"):
        surrogate.predict([[30.0]], mesh=MESH, warn=False)


@pytest.mark.parametrize("kind", [RUNS, MOVED_RUNS, REMESHED_RUNS], ids=str)
def test_runs_are_given_at_other_times(kind):
    surrogate, times = trained(kind), np.array([0.1, 0.6])
    found = surrogate.predict([[1.3]], times=times, mesh=MESH)
    assert relative(found[0], kind.truth(1.3, MESH, AXES, times)) < kind.allowed_error
    assert surrogate.band([[1.3]], times=times, mesh=MESH).shape == found.shape
    assert surrogate.bound([[1.3]], times=times, mesh=MESH) == surrogate.bound([[1.3]], mesh=MESH)
    for method in (surrogate.predict, surrogate.bound, surrogate.band, surrogate.unusual):
        with pytest.raises(ValueError, match="horizon=2"):
            method([[1.3]], times=[2], mesh=MESH)


@pytest.mark.parametrize("kind", [MOVED_RUNS, REMESHED_RUNS], ids=str)
def test_the_commands_and_the_page_take_shapes_in_time(kind, saved, tmp_path, monkeypatch):
    import keras

    monkeypatch.chdir(tmp_path)
    folder, truth = str(saved(kind)), kind.truth(1.3, MESH, AXES)
    for name in "ab":
        MESH.write(f"new/{name}.vtu")
    Path("new.csv").write_text("load\n1.3\n")
    command = ["predict", folder, "--inputs", "new.csv", "--band", "--mesh"]
    assert main([*command, "new/a.vtu", "--out", "one.npz", "--times", "0.5", "--bounds", "one.csv"]) == 0
    assert relative(np.load("one.npz")["outputs"][0, 0], truth[2]) < kind.allowed_error
    assert main([*command, "new/*.vtu", "--out", "each", "--bounds", "each.csv"]) == 0
    assert Path("each/b.pvd").is_file()
    last = meshio.read("each/b_steps/step_4.vtu").point_data
    assert relative(last["u"], truth[4]) < kind.allowed_error and last["u_band"].max() > 0

    assert main(["export", folder, "--mesh", "new/a.vtu", "--keras", "a.keras"]) == 0
    assert relative(keras.saving.load_model("a.keras")(np.float32([[1.3]]))[0], truth) < kind.allowed_error

    explorer = Explorer(saved(kind))
    frame = explorer.frame(Question.parse('{"sample": 3, "step": 2, "beside": "band"}', explorer.outline))
    expected = trained(kind).evaluate(trained(kind).test)["u"][3]
    assert len(frame["pictures"]) == 2 and frame["errors"][0]["error"] == pytest.approx(expected, rel=1e-2)


def test_a_mesh_may_be_a_file_and_must_not_be_missing(saved, tmp_path):
    MESH.write(path := tmp_path / "new.vtu")
    surrogate, trust = trained(MOVED_RUNS), read_trust(saved(MOVED_RUNS))
    found, fresh = surrogate.predict([[1.3]], mesh=MESH), minn.ErrorBound(surrogate, surrogate.test)
    calls = [(method, [[1.3]]) for method in (surrogate.predict, surrogate.bound, surrogate.band)]
    calls += [(surrogate.unusual, [[30.0]]), (trust.unusual, [[30.0]])]
    calls += [(method, found) for method in (trust.bound, trust.band, fresh)]
    for method, given in calls:
        for mesh in (path, str(path), [path]):
            np.testing.assert_array_equal(method(given, mesh=mesh), method(given, mesh=MESH))
        with pytest.raises(ValueError, match="needs the mesh"):
            method(given)
        with pytest.raises(ValueError, match="for each of the 2 meshes"):
            method(given, mesh=[MESH, MESH])


def test_a_loaded_surrogate_saves_the_same_folder_without_the_first(saved, tmp_path):
    first = shutil.copytree(saved(ONE_MESH), tmp_path / "first")
    surrogate = minn.load(first)
    shutil.rmtree(first)
    surrogate.save(second := tmp_path / "second")
    assert read_report(second) == read_report(saved(ONE_MESH))
    assert (second / "worst.png").read_bytes() == (saved(ONE_MESH) / "worst.png").read_bytes()
    np.testing.assert_array_equal(minn.load(second).band([[1.3]]), trained(ONE_MESH).band([[1.3]]))
    np.testing.assert_array_equal(minn.load(second).suggest(2), trained(ONE_MESH).suggest(2))
    with pytest.raises(FileExistsError, match="already holds results"):
        surrogate.save(second)
    assert [path.name for path in tmp_path.iterdir()] == ["second"]


def test_every_kind_works_in_a_spawned_process(fixtures, tmp_path):
    folder = shutil.copytree(fixtures / "results_v1", tmp_path / "in_keras")
    in_keras = minn.load(folder)
    shutil.rmtree(folder)
    cases = [(trained(kind), [[1.3]], MESH) for kind in KINDS] + [(in_keras, in_keras.test.inputs, None)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for surrogate, inputs, mesh in cases:
            for method in (surrogate.predict, pickle.loads(pickle.dumps(surrogate)).predict):
                np.testing.assert_allclose(pool.submit(method, inputs, mesh=mesh).result(), method(inputs, mesh=mesh))
            bounds = pool.submit(surrogate.bound, inputs, 0.8, mesh).result()
            np.testing.assert_allclose(bounds, surrogate.bound(inputs, 0.8, mesh), rtol=1e-5)


def test_given_test_samples_are_the_ones_measured_and_are_checked_first():
    data, test = ONE_MESH.dataset(12), ONE_MESH.dataset(3, seed=1)
    surrogate = minn.train(data, 3, test=test, verbose=0, _machine=counted_machine())
    report = surrogate.report
    assert (report["train_samples"], report["test_samples"], report["test_indices"]) == (12, 3, None)
    assert report["test_error"] == pytest.approx(surrogate.evaluate(test)["u"].mean())

    stopped = counted_machine()
    stopped.clock.fails_at = 1  # no refusal may wait for training
    on_other_mesh = fem.Dataset(test.inputs, test.outputs, None, fem.FESpace(ellipse(1, 1)))
    for dataset, options, words in [
        (data, {"test": RUNS.dataset(3)}, "same kind"),
        (data, {"test": on_other_mesh}, "one mesh"),
        (data, {"test": MOVED_RUNS.dataset(3)}, "both or neither"),
        (MOVED_RUNS.dataset(6), {"test": REMESHED_RUNS.dataset(3)}, "same cells"),
        (data, {"test_share": 20}, "between 0 and 1"),
        (data.take(slice(4)), {}, "at least 5"),
    ]:
        with pytest.raises(ValueError, match=words):
            minn.train(dataset, 100, verbose=0, _machine=stopped, **options)
    with pytest.raises(TypeError, match=r"fem\.Dataset"):
        minn.train(data, 100, test=test.inputs)
    with pytest.raises(ValueError, match="one mesh"):
        surrogate.evaluate(on_other_mesh)


def test_a_lone_test_shape_does_not_make_the_shapes_moved():
    data, test = REMESHED_RUNS.dataset(8), REMESHED_RUNS.dataset(1, seed=1)
    with warnings.catch_warnings(action="ignore"):  # of the short time
        surrogate = minn.train(data, 1, test=test, verbose=0, _machine=counted_machine())
    assert surrogate.report["shapes"] == "remeshed" and not surrogate.report["problems"]


def test_training_imports_no_tensorflow():
    script = """
import sys, warnings
import numpy as np, fem, keras_minn as minn
warnings.simplefilter("ignore")
p, space = np.linspace(1, 2, 50)[:, None], fem.FESpace(fem.Mesh.interval(0, 1, 4))
surrogate = minn.train(fem.Dataset(p, p * np.arange(5), None, space), 1, verbose=0)
assert surrogate.report["test_error"] < 1e-3 and surrogate.bound([[1.5]]) < 1e-2
assert not {"tensorflow", "keras", "matplotlib"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
