"""Surrogates of shapes that vary, against the torsion function of an ellipse."""

import base64
import shutil
import warnings

import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.explore.explorer import Explorer
from keras_minn.explore.question import Question
from keras_minn.report import load_model, read_report, write_results
from keras_minn.surrogate.fit import train_surrogate
from keras_minn.trust import read_trust
from tests.fem.ellipses import ellipse, ellipses, torsion
from tests.keras_minn.surrogate.clock import use_clock


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("shapes")
    for remeshed, name in enumerate(("moved", "remeshed")):
        train, test = ellipses(50, remeshed).split(40)
        with pytest.MonkeyPatch.context() as patch:
            use_clock(patch)
            fit = train_surrogate(train, 20, 0, 0)
        write_results(root / name, fit.model, train, test, fit.history, 1.0, fit.details)
    return root


def error(surrogate, mesh, a=1.2, b=1.4):
    space, truth = fem.FESpace(mesh), 1.3 * torsion(mesh.points, a, b)
    return space.norm(surrogate.predict([[1.3]], mesh=mesh)["u"][0] - truth) / space.norm(truth)


@pytest.mark.parametrize(("name", "allowed"), [("moved", 1e-3), ("remeshed", 0.05)])
def test_a_new_shape_is_predicted_with_a_bound_and_no_warning(folders, name, allowed):
    report, surrogate, mesh = read_report(folders / name), minn.load(folders / name), ellipse(1.2, 1.4)
    assert report["shapes"] == name and not report["problems"]
    assert max(each["test_error"] for each in report["outputs"].values()) < allowed
    with warnings.catch_warnings(action="error"):
        assert error(surrogate, mesh) < allowed
    found = surrogate.predict([[1.3], [1.1]], mesh=mesh)
    assert found["slope"].shape == (2, 2 * len(mesh.cells)) and found["peak"].shape == (2, 1)
    bounds = read_trust(folders / name).bound(found, mesh=mesh)["u"] / fem.FESpace(mesh).norm(found["u"])
    assert (bounds > report["outputs"]["u"]["test_error_median"]).all() and (bounds < 4 * allowed).all()


@pytest.mark.parametrize("name", ["moved", "remeshed"])
def test_the_band_covers_new_shapes_and_the_page_shows_a_test_shape(folders, name):
    new, trust = ellipses(90, name == "remeshed").take(slice(50, None)), read_trust(folders / name)
    found, covered = minn.load(folders / name).predict(new.inputs, mesh=new.meshes), []
    for u, truth, mesh in zip(found["u"], new.outputs["u"], new.meshes, strict=True):
        covered.append(np.mean(np.abs(truth - u) <= trust.band({"u": u}, 0.7, mesh)["u"]))
    assert 0.6 < np.mean(covered) < 0.95

    explorer, test = Explorer(folders / name), fem.Dataset.load(folders / name / "test.npz")
    shown = explorer.frame(Question.parse('{"sample": 4, "beside": "truth"}', explorer.outline))["pictures"]
    predicted, truth = (np.frombuffer(base64.b64decode(each["values"])) for each in shown)
    np.testing.assert_allclose(truth, test.outputs["u"][4])
    np.testing.assert_allclose(predicted, truth, atol=0.1)


def test_the_answer_does_not_depend_on_the_numbering_and_hardly_on_the_fineness(folders):
    surrogate, mesh, rng = minn.load(folders / "remeshed"), ellipse(1.2, 1.4, seed=99), np.random.default_rng(0)
    order = rng.permutation(len(mesh.points))
    other = fem.Mesh(mesh.points[order], np.roll(np.argsort(order)[rng.permutation(mesh.cells)], 1, axis=1))
    first, second = (surrogate.predict([[1.3]], mesh=each)["u"][0] for each in (mesh, other))
    np.testing.assert_allclose(second, first[order], atol=1e-5)
    assert max(error(surrogate, ellipse(1.2, 1.4, rings)) for rings in (8, 16)) < 0.06


@pytest.mark.parametrize("name", ["moved", "remeshed"])
def test_keras_and_onnx_compute_the_same_for_one_mesh(folders, name, tmp_path):
    surrogate, mesh, x = minn.load(folders / name), ellipse(1.2, 1.4), np.float32([[1.3], [1.1]])
    model = surrogate.to_keras(mesh)
    for key, values in surrogate.predict(x, mesh=mesh).items():
        np.testing.assert_allclose(model(x)[key], values, atol=1e-5)
    pytest.importorskip("onnxruntime")
    assert minn.export_onnx(model, tmp_path / "model.onnx") < 1e-4


def test_a_shape_unlike_those_in_training_gets_a_warning(folders):
    with pytest.warns(UserWarning, match="the shape's"):
        minn.load(folders / "remeshed").predict([[1.3]], mesh=ellipse(3, 1.2))
    assert "'load'" in read_trust(folders / "remeshed").unusual([[9.0]], ellipse(1.2, 1.4))[0]
    mesh = ellipse(1.3, 1.3)
    dented = fem.Mesh(mesh.points * (1 + 0.08 * np.sin(5 * mesh.points[:, ::-1])), mesh.cells)
    assert "the mesh" in " ".join(read_trust(folders / "moved").unusual([[1.3]], dented))


def test_the_wrong_mesh_or_none_is_refused(folders):
    moved, remeshed = minn.load(folders / "moved"), minn.load(folders / "remeshed")
    for call, words in [
        (lambda: moved.predict([[1.3]], mesh=ellipse(1.2, 1.4, 5)), "only their points moved"),
        (lambda: remeshed.predict([[1.3]], mesh=fem.Mesh.interval(0, 1, 4)), "a curve in 1D"),
        (lambda: remeshed.predict([[1.3]]), "needs the mesh"),
        (lambda: remeshed.predict(None, mesh=ellipse(1, 1)), "takes inputs"),
        (lambda: load_model(folders / "moved"), "to_keras"),
        (lambda: read_trust(folders / "moved").bound({"peak": [[1.0]]}), "needs the mesh"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_stored_folder_of_shapes_predicts_as_it_did(fixtures):
    folder = fixtures / "shapes_folder_v2"
    test, report = fem.Dataset.load(folder / "test.npz"), read_report(folder)
    found = minn.load(folder).predict(test.inputs, mesh=test.meshes)
    for part in test.output_parts:
        assert part.errors(found[part.name]).mean() == pytest.approx(report["outputs"][part.name]["test_error"], 1e-2)
    assert read_trust(folder).unusual([[1.3]], ellipse(9, 1))


def bent(seed):
    """A sheet in 3D, with its height as the output and nothing but the shape as the input."""
    rng = np.random.default_rng(seed)
    grid = fem.Mesh.grid(*rng.integers(6, 9, 2))
    mesh = fem.Mesh(np.c_[grid.points, rng.uniform(0.2, 0.8) * np.sin(3 * grid.points[:, 0])], grid.cells)
    return mesh, None, 1 + mesh.points[:, 2] ** 2


def block(seed):
    """A solid with a rough input field, whose size is the output."""
    rng = np.random.default_rng(seed)
    axes = [np.linspace(0, rng.uniform(1, 2), n) for n in rng.integers(3, 5, 3)]
    index = np.arange(np.prod([len(each) for each in axes])).reshape([len(each) for each in axes])
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    cells = np.stack([np.roll(index, np.negative(each), (0, 1, 2))[:-1, :-1, :-1].ravel() for each in corners], 1)
    mesh = fem.Mesh(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3), cells)
    field = rng.normal(size=len(mesh.points))
    return mesh, field, 1 + abs(field)


def heated(seed):
    """The distance from a named side, which is another one from sample to sample."""
    grid, axis = fem.Mesh.grid(*np.random.default_rng(seed).integers(6, 9, 2)), seed % 2
    facets = grid.boundary_facets[(grid.points[grid.boundary_facets, axis] == 0).all(axis=1)]
    return fem.Mesh(grid.points, grid.cells, {"hot": facets}), None, 1 - grid.points[:, axis]


@pytest.mark.parametrize("sample", [bent, block, heated])
def test_surfaces_solids_input_fields_and_named_boundaries(sample, clock):
    meshes, x, y = zip(*map(sample, range(30)), strict=True)
    space = fem.FESpace(meshes[0])
    data = fem.Dataset(None if x[0] is None else x, y, None if x[0] is None else space, space, meshes=meshes)
    train, test = data.split(25)
    surrogate = minn.fit_surrogate(train, 8, verbose=0)
    found = surrogate.predict(None if x[0] is None else test.inputs, mesh=test.meshes)
    assert test.output_parts[0].errors(found).mean() < 0.15 * surrogate.history.candidates[0]["validation_error"]
    row = test.inputs[0][None].astype(np.float32)
    np.testing.assert_allclose(surrogate.to_keras(test.meshes[0])(row)[0], found[0], atol=1e-4)


def test_training_on_shapes_resumes(clock, tmp_path):
    data, path = ellipses(20), tmp_path / "checkpoint.npz"
    clock.fails_at = 12
    with pytest.raises(KeyboardInterrupt):
        train_surrogate(data, 14, 0, 0, path)
    shutil.copy(path, tmp_path / "copy.npz")
    clock.now, clock.fails_at = 0, np.inf
    details = train_surrogate(data, 14, 0, 0, path).details
    assert clock.now < 6 and details["models"][-1]["validation_error"] < 0.15
    with pytest.raises(ValueError, match="another run"):
        train_surrogate(data.take(slice(1, None)), 14, 0, 0, tmp_path / "copy.npz")
