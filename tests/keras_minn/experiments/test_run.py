import json
from dataclasses import replace

import keras
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.cli import main
from keras_minn.experiments.meshes import NONE_GIVEN, level_space, metric_of
from keras_minn.experiments.network import build_network
from keras_minn.experiments.run import _space_time_error, run_experiment
from keras_minn.experiments.spec import Adam, Recipe
from keras_minn.experiments.symmetry import with_shifted_copies, with_turned_copies
from keras_minn.experiments.table import EXPERIMENTS
from keras_minn.experiments.train_by_recipe import train_by
from keras_minn.networks import graph
from keras_minn.networks.model import Model
from keras_minn.search.fit import Fit, Settings


@pytest.fixture
def run(tmp_path, tmp_path_factory):
    def run(*arguments):
        cache = tmp_path_factory.getbasetemp() / "snapshots"
        assert main(["run", *arguments, "--quiet", "--cache", str(cache), "--out", str(tmp_path / "out")]) == 0
        return json.loads((tmp_path / "out" / "report.json").read_text())

    return run


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_quick_run_learns_and_reports_its_saved_model(name, run, tmp_path):
    report = run(name, "--quick")
    assert report["test_error"] < 0.9 * report["baselines"]["training_mean"]
    test = fem.Dataset.load(tmp_path / "out" / "test.npz")
    predictions = keras.saving.load_model(tmp_path / "out" / "model.keras")(test.inputs).numpy()
    errors = test.output_space.norm(predictions - test.outputs) / test.output_space.norm(test.outputs)
    assert report["test_error"] == pytest.approx(errors.mean(), rel=0.5 if name == "kuramoto" else 1e-3)


@pytest.mark.parametrize(("name", "model"), [("distance", "dense"), ("darcy", "pod-deeponet"), ("darcy", "fno")])
def test_baselines_learn(name, model, run):
    report = run(name, "--quick", "--model", model, "--epochs", "2")
    assert report["paper_error"] == EXPERIMENTS[name].published[model]
    assert report["train_error"] < 0.9 * report["baselines"]["training_mean"]


def test_a_faithful_run_on_a_given_mesh_has_no_aids(run, tmp_path):
    fem.Mesh.interval(0, 1, 800).write(tmp_path / "line.vtu")
    report = run("advection", "--faithful", "--mesh", str(tmp_path / "line.vtu"), "--time", "1")
    assert report["output_width"] == 801
    assert report["departures"] == ["a given mesh, with coarsened levels", "at most 1 s of training"]


@pytest.mark.parametrize(("options", "budget"), [({}, 15), ({"time_limit": 7, "rate": 50}, 7)])
def test_the_automatic_surrogate_gets_the_training_samples_only(tmp_path, monkeypatch, options, budget):
    calls, facts = [], {"chosen": "a family", "candidates": [{"seconds": 1e6}], "caveats": []}
    fit = Fit(Model.of_graph(graph.Affine((graph.inputs(1),), np.eye(1))), {}, facts, None)
    monkeypatch.setattr("keras_minn.experiments.run.search", lambda *given: calls.append(given[:2]) or fit)
    monkeypatch.setattr("keras_minn.experiments.run.write_results", lambda *given: given)
    written = run_experiment("advection", tmp_path / "out", model="auto", quick=True, seed=3, verbose=0, **options)
    _, _, train, test, _, seconds, details, *_ = written
    checkpoint = tmp_path / "out" / "keras-minn-checkpoint.npz"
    assert calls == [(train, Settings(budget, 3, 0, checkpoint, options.get("rate")))]
    assert (len(train), len(test), seconds) == (125, 20, 1e6)
    assert details.items() >= {**facts, "time_budget": budget, "paper_error": 0.0418}.items()
    with pytest.raises(ValueError, match="Give it a time"):
        run_experiment("advection", tmp_path / "other", model="auto", epochs=3)


def test_a_missing_baseline_is_refused(tmp_path):
    with pytest.raises(ValueError, match="minn, dense"):
        run_experiment("area", tmp_path / "out", model="fno")


def test_the_space_time_error():
    space = fem.FESpace(fem.Mesh.grid(4, 4))
    first_instant = (space.nodes[:, 1] == 0)[None]
    assert _space_time_error(space, np.ones((1, 16)), 1.0 + first_instant) == pytest.approx(0.25)


def test_hats_peak_in_order_and_vanish_elsewhere():
    experiment, problem = EXPERIMENTS["advection"], fem.problems.Advection()
    data = problem.dataset(300)
    scaling, ramps, hats = build_network(experiment, Recipe(1, normalize=True, hats=2), problem, data, 0).layers[:3]
    c = np.linspace(data.inputs.min(), data.inputs.max(), 96)[:, None]
    expected = 3 * np.maximum(1 - np.abs(np.arange(96)[:, None] - np.arange(96)) / 2, 0)
    np.testing.assert_allclose(hats(ramps(scaling(c)))[:, 2:-2], expected, atol=1e-3)


def planted(backend="auto"):
    space, rng = fem.FESpace(fem.Mesh.grid(5, 5)), np.random.default_rng(0)
    layers = [minn.MeshInformed(space, space, 0.3, None, None, True, minn.MeshHe(s), backend) for s in (0, 1)]
    x = rng.standard_normal((100, 25))
    return keras.Sequential([keras.Input((25,)), layers[0]]), fem.Dataset(x, layers[1](x).numpy(), space, space)


def test_adam_takes_the_steps_of_keras():
    (ours, data), (theirs, _) = planted(), planted()
    train_by(Recipe(1, adam=Adam(halving=5)), ours, data, "mse", 0, 0)
    theirs.compile(keras.optimizers.Adam(1e-3, epsilon=1e-12), "mse")
    for _ in range(100):
        theirs.train_on_batch(data.inputs, data.outputs)
    np.testing.assert_allclose(ours.get_weights()[0], theirs.get_weights()[0], atol=1e-4)


@pytest.mark.parametrize(("backend", "turn_every"), [("auto", None), ("tiles", None), ("auto", 150)])
def test_adam_on_mini_batches_finds_a_planted_layer(backend, turn_every):
    model, data = planted(backend)
    recipe = Recipe(6, adam=Adam(0.1, 16, by_fan_in=True, turn_every=turn_every))
    loss = minn.L2Loss(data.output_space)
    history = train_by(recipe, model, data, loss, 0, 0)
    assert float(loss(data.outputs, model(data.inputs))) < 1e-5
    assert ("native" in history.path) == (backend == "auto")


def test_turned_copies_solve_the_same_problem():
    problem = fem.problems.OxygenTransfer(fem.geometry.Disk((0, 0), 1).mesh(0.05))
    data, norm = problem.dataset(2), problem.output_space.norm
    more = with_turned_copies(data, 3)
    assert len(more) == 8
    np.testing.assert_allclose(more.inputs[:2], data.inputs, rtol=1e-6)
    assert (norm(problem.solve(more.inputs.clip(0)) - more.outputs) < 0.02 * norm(more.outputs)).all()
    for copy in more.outputs[2::2]:
        assert norm(copy - data.outputs[0]) > 0.1 * norm(copy)


def test_shifted_copies_solve_the_same_problem():
    problem = fem.problems.Advection()
    data = problem.dataset(4)
    more = with_shifted_copies(data, 2)
    np.testing.assert_allclose(
        more.inputs - np.tile(data.inputs, (3, 1)), np.repeat([[0], [0.003], [-0.003]], 4, 0), atol=1e-6
    )
    np.testing.assert_allclose(more.outputs, problem.solve(more.inputs), atol=2e-3)


def test_the_levels_of_a_given_folded_mesh_keep_its_corners():
    corners = [(0, 0), (0.2, 0), (0.2, 0.2), (0.11, 0.2), (0.11, 0.1), (0.1, 0.1), (0.1, 0.2), (0, 0.2)]
    problem = fem.problems.BrainRecovery(fem.geometry.Polygon(corners).mesh(0.02))
    experiment, space = replace(EXPERIMENTS["brain"], h=None), problem.output_space
    data = fem.Dataset(np.ones((2, space.dim)), np.ones((2, space.dim)), space, space)
    level = build_network(experiment, experiment.paper, problem, data, 0).layers[0]._pattern.outputs
    expected = {*corners, *map(tuple, space.coarsen(2.5).nodes.round(9).tolist())}
    assert set(map(tuple, level.round(9).tolist())) == expected


def papers_metric(name):
    kind = fem.problems.BY_NAME[name]
    return metric_of(EXPERIMENTS[name], EXPERIMENTS[name].paper, kind, kind.default_mesh(0.2), NONE_GIVEN)


def test_faithful_supports_follow_the_papers_geodesic():
    metric = papers_metric("stokes")
    assert metric.method == "centroids"
    assert metric.mesh.h == pytest.approx(0.2, rel=0.11)


def test_the_arch_has_levels_as_fine_as_the_reruns():
    experiment, metric = EXPERIMENTS["brain"], papers_metric("brain")
    level = level_space(experiment, experiment.layers[0], fem.problems.BrainRecovery(), NONE_GIVEN)
    assert metric.method == "centroids"
    assert (level.dim, len(metric.mesh.cells)) == pytest.approx((847, 1035), rel=0.05)


def test_given_meshes_make_the_levels_the_supports_and_the_covariance(run, tmp_path):
    meshes, options = {}, []
    for flag, side in {"mesh": 9, "hidden-mesh": 6, "geodesic-mesh": 7}.items():
        grid = fem.Mesh.grid(side, side)
        meshes[flag] = fem.Mesh(grid.points / 8, grid.cells)
        meshes[flag].write(tmp_path / f"{flag}.npz")
        options += [f"--{flag}", str(tmp_path / f"{flag}.npz")]
    report = run("brain", "--faithful", "--epochs", "1", *options)
    assert report["departures"][:3] == [
        "a given mesh",
        "given meshes of the hidden levels",
        "a given mesh for the geodesic distance",
    ]
    first = keras.saving.load_model(tmp_path / "out" / "model.keras").layers[0]
    assert (first.units, len(first.metric.mesh.points), first.metric.method) == (36, 49, "centroids")
    problem = fem.problems.BrainRecovery(meshes["mesh"], metric=fem.Geodesic(meshes["geodesic-mesh"], "centroids"))
    inputs = fem.Dataset.load(tmp_path / "out" / "test.npz").inputs
    np.testing.assert_allclose(inputs, problem.sample(1000)[900:], atol=1e-6)
    assert np.abs(inputs - fem.problems.BrainRecovery(meshes["mesh"]).sample(1000)[900:]).max() > 0.1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("distance", {"hidden_meshes": ["far.npz"]}, "steps 9h, 3h, in that order, but received 1"),
        ("darcy", {"hidden_meshes": ["far.npz"]}, r"hidden mesh spans \[5, 6\] x \[5, 6\]"),
        ("darcy", {"hidden_meshes": ["far.npz"], "model": "fno"}, "no hidden meshes"),
        ("darcy", {"geodesic_mesh": "far.npz"}, "no geodesic distance"),
        ("brain", {"geodesic_mesh": "far.npz", "quick": True}, "makes its own meshes"),
        ("darcy", {"width": 0.006}, "advection only"),
    ],
)
def test_meshes_and_widths_that_do_not_fit_are_refused(name, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = fem.Mesh.grid(3, 3)
    fem.Mesh(grid.points + 5, grid.cells).write("far.npz")
    with pytest.raises(ValueError, match=message):
        run_experiment(name, "out", **options)


def test_the_pulse_takes_a_given_width(run, tmp_path):
    report = run("advection", "--quick", "--epochs", "1", "--width", "0.02")
    assert "a pulse of width 0.02" in report["departures"]
    peaks = fem.Dataset.load(tmp_path / "out" / "test.npz").outputs.max(axis=1)
    np.testing.assert_allclose(peaks, 1 / (0.02 * np.sqrt(2 * np.pi)), rtol=2e-3)
