import json
import random
import shutil
from functools import partial
from importlib import import_module
from types import SimpleNamespace

import keras
import numpy as np
import pytest
from keras_minn.models import surrogate
from keras_minn.models.auto import race
from threadpoolctl import threadpool_info

import fem
from keras_minn import checkpoint, fit_surrogate
from keras_minn.report.scores import mean_error, relative_l2
from keras_minn.surrogate.candidate import Candidate
from keras_minn.surrogate.families import FAMILIES, Family
from keras_minn.surrogate.splitting import split_at_random

GRID = fem.Mesh.grid(7, 6)
BUDGET = 20


class Clock:
    """Time passes only at each look at it, so that no test depends on the machine's speed."""

    now, fails_at = 0.0, np.inf

    def __call__(self):
        self.now += 0.02
        if self.now > self.fails_at:
            raise KeyboardInterrupt
        return self.now


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    import_module("keras_minn.native.trainer")
    clock = Clock()
    for module in (surrogate, race, checkpoint):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=clock))
    monkeypatch.setattr("keras_minn.surrogate.unet.usable_cores", lambda: 1)
    return clock


def waves(space, p):
    x = (space.nodes - space.nodes.min(axis=0)) / np.ptp(space.nodes, axis=0)
    return p[:, :1] * np.cos(3 * x[:, 0]) + p[:, 1:] * np.sin(2 * x[:, -1])


def snapshots(kind, n=80):
    rng = np.random.default_rng(0)
    p = rng.uniform(-1, 1, (n, 2))
    if kind == "parameters to vectors":
        space = fem.FESpace(GRID, components=2)
        signs = np.resize([1, -1], space.dim)
        return fem.Dataset(p * [1e-5, 1e5], 1 + signs * waves(space, p) ** 2, None, space)
    if kind == "an interval to cells":
        source, target = fem.FESpace(fem.Mesh.interval(0, 1, 30)), fem.FESpace(GRID, degree=0)
        return fem.Dataset(waves(source, p), 1 + waves(target, p) ** 2, source, target)
    if kind == "two fields and a parameter":
        space, other = fem.FESpace(GRID), fem.FESpace(fem.Mesh.grid(5, 9))
        f, mu = rng.normal(size=(n, space.dim)), rng.uniform(1, 2, (n, 1))
        return fem.Dataset([f, waves(other, p), 1e4 * mu], mu * abs(f) + waves(space, p), [space, other, None], space)
    x, y = GRID.points.T
    mesh = {
        "plane": lambda: GRID,
        "micrometres and gigapascals": lambda: fem.Mesh(1e-6 * GRID.points, GRID.cells),
        "graded": lambda: fem.Mesh(np.expm1(5 * GRID.points), GRID.cells),
        "stretched": lambda: fem.Mesh(GRID.points * [1000, 1], GRID.cells),
        "surface": lambda: fem.Mesh(np.column_stack([np.cos(3 * x), np.sin(3 * x), 2 * y]), GRID.cells),
        "interval": lambda: fem.Mesh.interval(0, 1, 40),
        "solid": lambda: fem.Box((0, 0, 0), (1, 1, 1)).mesh(0.7),
        "tiny": lambda: fem.Mesh.grid(4, 4),
    }[kind]()
    # Rough inputs and a local law, which only shared weights learn from so few samples.
    f = rng.normal(size=(n, len(mesh.points)))
    units = (1e-7, 1e9) if kind.startswith("micro") else (1, 1)
    return fem.Dataset(units[0] * f, units[1] * (1 + abs(f)), fem.FESpace(mesh))


@pytest.mark.parametrize(
    "kind",
    [
        "micrometres and gigapascals",
        "graded",
        "stretched",
        "surface",
        "interval",
        "solid",
        "parameters to vectors",
        "an interval to cells",
        "two fields and a parameter",
    ],
)
def test_it_learns_within_its_budget_and_returns_the_model_that_it_scored(kind, clock):
    train, test = snapshots(kind).split(60)
    fit = surrogate.train_surrogate(train, BUDGET, 0, 0)
    assert clock.now <= BUDGET
    error = partial(relative_l2, test.output_space)
    assert error(test.outputs, fit.model(test.inputs).numpy()).mean() < 0.2 * mean_error(train, test, error)
    validation = split_at_random(train, fit.details["validation_samples"], 0)[1]
    found = error(validation.outputs, fit.model(validation.inputs).numpy()).mean()
    assert found == pytest.approx(fit.details["validation_error"], rel=1e-2, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES[1:], ids=lambda family: family.name)
def test_every_family_becomes_a_model_that_saves(family, tmp_path):
    data = snapshots("an interval to cells")
    task = surrogate.Task(data, 0, BUDGET)
    clock = Clock()
    FAMILIES[1].make(task, 0).train(clock, 1, True)  # for the correction to build on
    candidate = family.make(task, 0)
    candidate.train(clock, clock.now + 1, True)
    surrogate._model(task, {candidate: 1.0}).save(tmp_path / "model.keras")
    outputs = keras.saving.load_model(tmp_path / "model.keras")(data.inputs[task.rows[task.validation]])
    np.testing.assert_allclose(outputs, candidate.predictions * task.y_scale + task.y_mean, atol=2e-5)


def test_every_outside_mesh_trains(shared):
    for name in json.loads((shared / "meshes/expected.json").read_text()):
        space = fem.FESpace(fem.Mesh.read(shared / "meshes" / name))
        f = np.random.default_rng(0).normal(size=(20, space.dim))
        task = surrogate.Task(fem.Dataset(f, 1 + abs(f), space), 0, 1)
        mean, network = (FAMILIES[k].make(task, 0) for k in (0, 3))
        for candidate in (mean, network):
            candidate.train(Clock(), 3, True)
        assert network.error < 0.7 * mean.error, name


def test_units_change_nothing_that_a_candidate_sees():
    plain, scaled = (surrogate.Task(snapshots(kind), 0, 1) for kind in ("plane", "micrometres and gigapascals"))
    for name in ("x", "y", "norms"):
        np.testing.assert_allclose(getattr(scaled, name), getattr(plain, name), atol=1e-5)
    np.testing.assert_allclose(scaled.mass.toarray(), plain.mass.toarray())
    assert scaled.grid.levels.sizes == plain.grid.levels.sizes


def test_no_global_state_changes():
    np_state, state, pools = np.random.get_state()[1].copy(), random.getstate(), threadpool_info()  # noqa: NPY002
    fit_surrogate(snapshots("tiny"), 4, verbose=0)
    assert random.getstate() == state
    assert threadpool_info() == pools
    np.testing.assert_array_equal(np.random.get_state()[1], np_state)  # noqa: NPY002


def test_outputs_that_never_vary_are_exact_even_for_wild_inputs():
    data = snapshots("plane")
    edge, outputs = data.output_space.boundary_dofs(), data.outputs.copy()
    outputs[:, edge] = values = 0.1 * np.arange(len(edge))
    fit = surrogate.train_surrogate(fem.Dataset(data.inputs, outputs, data.input_space), 4, 0, 0)
    assert fit.details["fixed_outputs"] == len(edge)
    np.testing.assert_array_equal(fit.model(1e3 * data.inputs).numpy()[:, edge], np.tile(np.float32(values), (80, 1)))


@pytest.mark.parametrize("field", [False, True])
def test_logarithms_are_taken_where_they_help(field, tmp_path):
    space, p = fem.FESpace(GRID), np.random.default_rng(0).normal(size=(60, 2))
    x, source = (1e-12 * np.exp(waves(space, p)), space) if field else (np.exp(p) * [1e-12, 1e9], None)
    in_inputs = x / 1e-12 if field else waves(space, np.exp(p))
    assert not surrogate.best_task(fem.Dataset(x, 30 + in_inputs, source, space), 0, BUDGET).floors.any()
    y = 9 + waves(space, p)
    fit_surrogate(fem.Dataset(x[:50], y[:50], source, space), BUDGET, verbose=0).save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(model(x[50:]), y[50:], atol=1e-3)
    assert np.isfinite(model(np.array([0 * x[0], -x[0]]))).all()


def test_a_linear_law_ends_the_race_at_once(clock):
    space, p = fem.FESpace(GRID), np.random.default_rng(0).normal(size=(20, 2))
    model = fit_surrogate(fem.Dataset(p, 3 + waves(space, p), None, space), 1000, verbose=0)
    assert clock.now < 10
    assert [each["family"] for each in model.history.candidates if each["weight"]] == ["linear map"]
    np.testing.assert_allclose(model(5 * p), 3 + waves(space, 5 * p), atol=1e-4)


@pytest.mark.parametrize("constant", ["inputs", "outputs"])
def test_constant_data_give_the_mean(constant):
    data = snapshots("tiny", 8)
    arrays = {"inputs": data.inputs, "outputs": data.outputs} | {constant: np.full_like(data.inputs, 2.5)}
    outputs = fit_surrogate(fem.Dataset(**arrays, input_space=data.input_space), 3, verbose=0)(arrays["inputs"])
    assert np.mean(outputs) == pytest.approx(arrays["outputs"].mean(), rel=0.1)


def test_noise_stops_it_early(clock):
    rng, space = np.random.default_rng(0), fem.FESpace(fem.Mesh.grid(4, 4))
    noise = fem.Dataset([rng.normal(size=(12, 1))] * 2, 5 + rng.normal(size=(12, 16)), [None, None], space)
    assert "has not improved" in fit_surrogate(noise, 400, verbose=0).history.stop_reason
    assert clock.now < 300


def test_a_new_family_is_one_row_and_the_steeper_learner_gets_the_time(monkeypatch):
    def family(name, error):
        class Known(Candidate):
            def train(self, clock, until, last):
                while clock() < until:
                    self.seconds += 0.02
                    truth = self.task.y[self.task.validation]
                    self._offer(truth + error(self.seconds), {}, 0.0)
                self.finished = last

            layers = None

        return Family(name, Known, 0.05)

    monkeypatch.setattr(race, "FAMILIES", [family("flat", lambda t: 0.9), family("steep", lambda t: 1 / t**0.5)])
    contest = race.Race(surrogate.Task(snapshots("tiny"), 0, BUDGET), 0, BUDGET, 0.1, lambda _: None)
    contest.run()
    flat, steep = contest.entries
    assert steep.candidate.halfway < flat.candidate.error < min(row[2] for row in steep.candidate.curve[:45])
    assert steep.seconds > 0.8 * BUDGET


def test_an_interrupted_run_goes_on_from_its_checkpoint(clock, tmp_path):
    data, path = snapshots("tiny"), tmp_path / "checkpoint.npz"
    clock.fails_at = 15
    with pytest.raises(KeyboardInterrupt):
        fit_surrogate(data, BUDGET, verbose=0, checkpoint=path)
    clock.now, clock.fails_at = 0, np.inf
    resumed = fit_surrogate(data, BUDGET, verbose=0, checkpoint=path).history.history["val_loss"]
    assert clock.now < 0.55 * BUDGET
    clock.now = 0
    unbroken = fit_surrogate(data, BUDGET, verbose=0, checkpoint=tmp_path / "other.npz").history.history["val_loss"]
    assert resumed[:8] == pytest.approx(unbroken[:8])
    assert resumed[-1] == pytest.approx(unbroken[-1], rel=0.5)
    with pytest.raises(ValueError, match="another run"):
        fit_surrogate(data.take(slice(70)), BUDGET, verbose=0, checkpoint=path)


def test_a_stored_checkpoint_resumes(fixtures, tmp_path):
    # To keep the file small, its large arrays are rounded to 16 bits and it is compressed.
    path = shutil.copy(fixtures / "surrogate_checkpoint_v1.npz", tmp_path)
    stored = np.load(fixtures / "surrogate_v1.npz")
    data = fem.Dataset(stored["inputs"], stored["outputs"], fem.FESpace(fem.Mesh.interval(0, 1, 15)))
    losses = fit_surrogate(data, BUDGET, verbose=0, checkpoint=path).history.history["val_loss"]
    np.testing.assert_array_equal(losses[: len(stored["losses"])], stored["losses"])
    assert losses[len(stored["losses"])] < 1.2 * stored["losses"][-1]


def test_a_budget_that_allows_no_training_is_reported():
    with pytest.warns(UserWarning, match="larger time budget"):
        fit_surrogate(snapshots("plane"), 0.1, verbose=0)


def test_bad_input_is_named():
    data = snapshots("an interval to cells")
    with pytest.raises(ValueError, match="too few"):
        fit_surrogate(data.split(3)[0], 10)
    for budget in (0, float("nan"), "10"):
        with pytest.raises(ValueError, match="time_budget"):
            fit_surrogate(data, budget)
    with pytest.raises(TypeError, match=r"fem\.Dataset"):
        fit_surrogate((data.inputs, data.outputs), 10)
    outputs = data.outputs * (np.arange(80) != 7)[:, None]
    with pytest.raises(ValueError, match=r"sample 7 .* zero everywhere"):
        fit_surrogate(fem.Dataset(data.inputs, outputs, data.input_space, data.output_space), 10)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([1, 0, 0], "linear map"),
        ([0.25, 0.75, 0], "an average of U-net (75%), linear map (25%)"),
        ([0, 0.7, 0.3], "an average of 2 runs of U-net"),
        ([0.4, 0.3, 0.3], "an average of 2 runs of U-net (60%), linear map (40%)"),
    ],
)
def test_the_choice_names_each_family_once(weights, words):
    families = ["linear map", "U-net", "U-net"]
    candidates = [{"family": family, "weight": weight} for family, weight in zip(families, weights, strict=True)]
    assert surrogate._describe(candidates) == words
