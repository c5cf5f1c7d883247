"""Surrogates of shapes that vary, against the torsion function of an ellipse."""

import base64
import warnings

import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.explore.explorer import Explorer
from keras_minn.explore.question import Question
from keras_minn.report import load_model, read_report, write_results
from keras_minn.trust import read_trust
from tests.fem.ellipses import ellipse, ellipses, torsion
from tests.keras_minn.search.machine import counted_machine


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("shapes")
    for remeshed, name in enumerate(("moved", "remeshed")):
        train, test = ellipses(50, remeshed).split(40)
        surrogate = minn.fit_surrogate(train, 20, verbose=0, _machine=counted_machine())
        with pytest.raises(ValueError, match=r"keras_minn\.train"):
            surrogate.save(root / name)
        write_results(root / name, surrogate, train, test, surrogate.history.history, 1.0, {})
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
