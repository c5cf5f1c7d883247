"""Shapes that are morphed onto one mesh, and shapes that the inputs explain, against the torsion of an ellipse."""

import json
import pickle
from pathlib import Path

import meshio
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.cli import main
from keras_minn.explore.explorer import Explorer
from keras_minn.explore.question import Question
from keras_minn.native.runner import Runner
from keras_minn.networks.storage import read_model, write_model
from keras_minn.search import families
from keras_minn.search.carried import MorphedKernel, MorphedUNet
from keras_minn.search.plan import Plan
from keras_minn.search.regression import Mean
from keras_minn.search.shaping import morph_of, with_geometry
from keras_minn.search.table import table_of
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.unet import UNetCandidate
from tests.fem.ellipses import ellipse, torsion
from tests.fem.test_morph import ellipsoid
from tests.keras_minn.search.machine import counted_machine
from tests.keras_minn.search.test_candidates import trained

NEW = np.array([[1.2, 1.5, 1.1], [1.6, 1.3, 1.4]])


def twisted(count, remeshed=True, inputs=slice(None)):
    """The two half axes and a load give the field `u` and the number `area`."""
    design = np.random.default_rng(0).uniform(1, 1.8, (count, 3))
    meshes = [ellipse(a, b, 6, k * remeshed) for k, (a, b, _) in enumerate(design)]
    u = [load * torsion(mesh.points, a, b) for mesh, (a, b, load) in zip(meshes, design, strict=True)]
    outputs = {"u": u, "area": [mesh.measure for mesh in meshes]}
    spaces = {"u": fem.FESpace(meshes[0]), "area": None}
    names = ["a", "b", "load"][inputs]
    return fem.Dataset(design[:, inputs], outputs, None, spaces, parameter_names=names, meshes=meshes)


def by_regressions(data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(families, "FAMILIES", [family for family in families.FAMILIES if not family.network])
        return minn.train(data, 60, verbose=0, test_share=0.2, _machine=counted_machine())


def check_torsion(points, u, row):
    a, b, load = row
    assert np.linalg.norm(points[:, :2] / (a, b), axis=1).max() == pytest.approx(1, abs=5e-3)
    np.testing.assert_allclose(np.ravel(u), load * torsion(points[:, :2], a, b), atol=0.01)


@pytest.fixture(scope="module", params=["remeshed", "moved"])
def folder(request, tmp_path_factory):
    path = tmp_path_factory.mktemp(request.param) / "part"
    by_regressions(twisted(50, request.param == "remeshed")).save(path)
    return path


def test_inputs_that_explain_the_shape_need_no_mesh(folder):
    surrogate = pickle.loads(pickle.dumps(minn.load(folder)))
    geometry = surrogate.report["geometry"]
    assert not surrogate.needs_mesh and not geometry["needs_mesh"] and geometry["points_error"] < 2e-3
    assert not surrogate.report["problems"]
    found = surrogate.predict(NEW)
    for k, row in enumerate(NEW):
        mesh = surrogate.mesh_for(row)
        check_torsion(mesh.points, found["u"][k], row)
        assert found["area"][k] == pytest.approx(np.pi * row[0] * row[1], rel=0.01)
        np.testing.assert_allclose(surrogate.predict(row, mesh=mesh)["u"][0], found["u"][k], atol=1e-4)
    assert surrogate.bound(NEW)["u"].shape == (2,)
    assert surrogate.band(NEW)["u"].shape == found["u"].shape
    assert "parameter 'a'" in surrogate.unusual([9, 1.2, 1.2])[0]
    proposed = surrogate.suggest(2)
    assert proposed.shape == (2, 3) and (np.abs(proposed - 1.4) < 0.45).all()
    with pytest.raises(ValueError, match="one row"):
        surrogate.mesh_for(NEW)


def test_the_commands_write_the_predicted_meshes(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, rows in ("one.csv", NEW[:1]), ("two.csv", NEW):
        np.savetxt(name, rows, delimiter=",", header="a,b,load", comments="")
    assert main(["predict", str(folder), "--inputs", "one.csv", "--out", "one.vtu", "--band", "--quiet"]) == 0
    assert main(["predict", str(folder), "--inputs", "two.csv", "--out", "two", "--quiet"]) == 0
    for file, row in ("one.vtu", NEW[0]), ("two/1.vtu", NEW[1]):
        written = meshio.read(file)
        check_torsion(written.points, written.point_data["u"], row)
    assert main(["predict", str(folder), "--inputs", "two.csv", "--out", "two.vtu"]) != 0


def test_an_export_gives_the_points_too(folder, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    assert main(["export", str(folder), "--onnx", str(tmp_path / "part.onnx"), "--quiet"]) == 0
    u, points = onnxruntime.InferenceSession(tmp_path / "part.onnx").run(["u", "points"], {"inputs": np.float32(NEW)})
    check_torsion(points[1].reshape(-1, 2), u[1], NEW[1])
    described = json.loads(Path(tmp_path, "part.fields.json").read_text())
    assert [each["name"] for each in described["outputs"]] == ["u", "area", "points"]


def test_the_sliders_change_the_shape(folder):
    explorer = Explorer(folder)
    question = Question.parse(json.dumps({"parameters": [1.6, 1.2, 1.3]}), explorer.outline)
    assert explorer.outline["picked"] == []
    assert explorer.frame(question)["pictures"][0]["geometry"]["extent"] == pytest.approx([1, 0.75, 0], abs=0.01)


def test_a_shape_that_the_inputs_do_not_explain_needs_its_mesh():
    surrogate = by_regressions(twisted(40, inputs=slice(1, None)))
    assert surrogate.needs_mesh and "do not explain the shapes" in surrogate.report["verdict"][-1]
    with pytest.raises(ValueError, match="needs the mesh"):
        surrogate.predict(NEW[0, 1:])
    mesh = ellipse(*NEW[0, :2], 7, 99)
    check_torsion(mesh.points, surrogate.predict(NEW[0, 1:], mesh=mesh)["u"], NEW[0])
    holed = fem.Mesh(mesh.points, mesh.cells[(mesh.cells != 0).all(axis=1)])
    assert "the morph onto the shape failed" in surrogate.unusual(NEW[0, 1:], holed)[0]


def test_the_mass_of_a_closed_surface_is_its_volume():
    radii = np.random.default_rng(0).uniform(1, 2, (30, 3))
    meshes = [ellipsoid(each, 150 + k) for k, each in enumerate(radii)]
    mass = [7.8 * np.linalg.det(mesh.points[mesh.cells]).sum() / 6 for mesh in meshes]
    surrogate = by_regressions(fem.Dataset(None, {"mass": mass}, None, {"mass": None}, meshes=meshes))
    assert surrogate.report["test_error"] < 1e-3


@pytest.mark.parametrize("kind", [MorphedUNet, UNetCandidate])
def test_networks_on_the_morph_and_above_it_predict_as_they_trained(kind, tmp_path):
    """The second corrects a regression on the morphed mesh."""
    source = twisted(24).samples.only([0])
    table, machine = table_of(source), counted_machine()
    shaping = with_geometry(morph_of(source, table, 60, machine), source, table, 0, 60, machine)
    samples = TrainingSet(source, 0, Plan.of(source, 20), shaping)
    base = trained(MorphedKernel, samples) if kind is UNetCandidate else None
    candidate = trained(kind, samples, 3, base)
    assert candidate.state.error < 0.3 * trained(Mean, samples).state.error
    write_model(tmp_path / "model.npz", samples.model(candidate.describe(base and base.describe())))
    runner = Runner(read_model(tmp_path / "model.npz")[0])
    sample = samples.source[samples.count]
    found = runner(sample.input_row[None], sample.mesh)["u"][0]
    space, truth = fem.FESpace(sample.mesh), sample.outputs[0].ravel()
    error = space.norm(found - truth) / space.norm(truth)
    if base:  # which was scored without that sample, but then learnt from it too
        assert error < candidate.state.errors[0]
    else:
        assert error == pytest.approx(candidate.state.errors[0], rel=1e-2)
    on_its_own = runner(sample.input_row[None], next(runner.meshes_for(sample.input_row[None])))["u"]
    np.testing.assert_allclose(runner(sample.input_row[None])["u"], on_its_own, atol=1e-4)
