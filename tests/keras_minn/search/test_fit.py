import random
import shutil
from dataclasses import replace
from functools import partial

import keras
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import fem
from keras_minn import fit_surrogate
from keras_minn.checkpoint import stored_state
from keras_minn.layers.from_graph import keras_model
from keras_minn.networks.members import Ready
from keras_minn.report.scores import mean_error, relative_l2
from keras_minn.search import families, race, record
from keras_minn.search.candidate import Candidate, Phase
from keras_minn.search.families import Family
from keras_minn.search.logarithms import with_best_logarithms
from keras_minn.search.plan import Plan
from tests.keras_minn.search.examples import GRID, predicted, samples_of, searched, snapshots, waves

BUDGET = 20


def weighted(model):
    return [each["family"] for each in model.details["candidates"] if each["weight"]]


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
def test_it_learns_within_its_budget(kind, clock, machine):
    train, test = snapshots(kind).split(60)
    model = searched(train, BUDGET, machine)
    assert clock.now <= BUDGET
    error = partial(relative_l2, test.output_space)
    assert error(test.outputs, predicted(model, test.inputs)).mean() < 0.2 * mean_error(train, test, error)


def test_the_model_is_the_one_that_was_scored_and_then_learns_from_the_validation_samples(clock, monkeypatch, machine):
    data = snapshots("plane", 30)
    held = data.take(samples_of(data).rows[-Plan.of(data.samples, BUDGET).validation :])

    def errors():
        clock.now = 0
        fit = searched(data, BUDGET, machine)
        found = relative_l2(held.output_space, held.outputs, predicted(fit, held.inputs)).mean()
        return found, fit.details["validation_error"]

    found, scored = errors()
    assert found < 0.7 * scored
    monkeypatch.setattr(race.Race, "_refit", lambda self: None)
    found, scored = errors()
    assert found == pytest.approx(scored, rel=1e-2, abs=1e-6)


def test_units_change_nothing(clock, machine):
    models = []
    for kind in ("plane", "micrometres and gigapascals"):
        clock.now = 0
        models.append(searched(snapshots(kind), 4, machine))
    (plain, scaled), x = models, snapshots("plane").inputs
    np.testing.assert_allclose(predicted(scaled, 1e-7 * x) / 1e9, predicted(plain, x), rtol=0.02)


def test_a_rate_buys_speed_with_error_and_an_impossible_one_gets_the_quickest_useful_model(clock, machine):
    def fit(rate):
        clock.now = 0
        return searched(snapshots("plane"), 8, machine, rate=rate).details

    free = fit(None)
    quick = fit(1.5 * free["rate"])
    assert quick["rate"] >= 1.5 * free["rate"] and not quick["caveats"]
    quickest = fit(1e12)
    assert "no useful model reaches 1,000,000,000,000 predictions" in quickest["caveats"][0]
    mean, *others = (each for each in quickest["candidates"] if each["rate"])
    useful = [each for each in others if each["validation_error"] < 0.9 * mean["validation_error"]]
    assert [each for each in quickest["candidates"] if each["weight"]] == [max(useful, key=lambda each: each["rate"])]


def test_a_good_regression_ends_the_race_after_short_trials(clock, machine):
    model = searched(snapshots("parameters to vectors"), 1000, machine)
    assert weighted(model) == ["POD with kernel regression"] and clock.now < 60


def test_no_global_state_changes(machine):
    np_state, state, pools = np.random.get_state()[1].copy(), random.getstate(), threadpool_info()  # noqa: NPY002
    searched(snapshots("tiny"), 4, machine)
    assert random.getstate() == state
    assert threadpool_info() == pools
    np.testing.assert_array_equal(np.random.get_state()[1], np_state)  # noqa: NPY002


def test_outputs_that_never_vary_are_exact_even_for_wild_inputs(machine):
    data = snapshots("plane")
    edge, outputs = data.output_space.boundary_dofs(), data.outputs.copy()
    outputs[:, edge] = values = 0.1 * np.arange(len(edge))
    fit = searched(fem.Dataset(data.inputs, outputs, data.input_space), 4, machine)
    assert fit.details["fixed_outputs"] == len(edge)
    np.testing.assert_array_equal(predicted(fit, 1e3 * data.inputs)[:, edge], np.tile(np.float32(values), (80, 1)))


@pytest.mark.parametrize("field", [False, True])
def test_logarithms_are_taken_where_they_help(field, tmp_path, machine):
    space, p = fem.FESpace(GRID), np.random.default_rng(0).normal(size=(60, 2))
    x, source = (1e-12 * np.exp(waves(space, p)), space) if field else (np.exp(p) * [1e-12, 1e9], None)
    in_inputs = x / 1e-12 if field else waves(space, np.exp(p))
    assert not with_best_logarithms(samples_of(fem.Dataset(x, 30 + in_inputs, source, space))).plan.floors.any()
    y = 9 + waves(space, p)
    fit = searched(fem.Dataset(x[:50], y[:50], source, space), BUDGET, machine)
    keras_model(fit.model.graph(None)).save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(model(x[50:]), y[50:], atol=1e-3)
    assert np.isfinite(model(np.array([0 * x[0], -x[0]]))).all()


def test_a_linear_law_ends_the_race_at_once(clock, machine):
    space, p = fem.FESpace(GRID), np.random.default_rng(0).normal(size=(20, 2))
    model = searched(fem.Dataset(p, 3 + waves(space, p), None, space), 1000, machine)
    assert clock.now < 10
    assert weighted(model) == ["linear map"]
    np.testing.assert_allclose(predicted(model, 5 * p), 3 + waves(space, 5 * p), atol=1e-4)


@pytest.mark.parametrize("constant", ["inputs", "outputs"])
def test_constant_data_give_the_mean(constant, machine):
    data = snapshots("tiny", 8)
    arrays = {"inputs": data.inputs, "outputs": data.outputs} | {constant: np.full_like(data.inputs, 2.5)}
    fit = searched(fem.Dataset(**arrays, input_space=data.input_space), 3, machine)
    outputs = predicted(fit, arrays["inputs"])
    assert np.mean(outputs) == pytest.approx(arrays["outputs"].mean(), rel=0.1)


def test_noise_stops_it_early(clock, machine):
    rng, space = np.random.default_rng(0), fem.FESpace(fem.Mesh.grid(4, 4))
    noise = fem.Dataset([rng.normal(size=(12, 1))] * 2, 5 + rng.normal(size=(12, 16)), [None, None], space)
    assert "has not improved" in searched(noise, 200, machine).details["stop_reason"]
    assert clock.now < 150


def test_a_new_family_is_one_row_and_the_steeper_learner_gets_the_time(monkeypatch, machine):
    def family(name, error):
        class Known(Candidate):
            def train(self, clock, until, phase):
                while clock() < until:
                    self.state = replace(self.state, seconds=self.state.seconds + 0.02)
                    self._offer(self.samples.y[self.samples.validation] + error(self.state.seconds), {}, 0.0)
                self.state = replace(self.state, finished=phase is Phase.FINAL)

            def describe(self, base=None):
                return Ready(self.samples.x_graph)

        return Family(name, name, Known, 0.05)

    monkeypatch.setattr(families, "FAMILIES", [family("flat", lambda t: 0.9), family("steep", lambda t: 1 / t**0.5)])
    contest = race.Race(samples_of(snapshots("tiny")), 0, 0, race.Terms(BUDGET, BUDGET, 0, 0.1), machine)
    contest.run()
    flat, steep = contest.entries
    assert steep.state.halfway < flat.state.error < min(row[2] for row in steep.state.curve[:45])
    assert steep.seconds > 0.8 * BUDGET


def test_an_interrupted_run_goes_on_from_its_checkpoint(clock, tmp_path, machine):
    data, path = snapshots("tiny"), tmp_path / "checkpoint.npz"
    clock.fails_at = 15
    with pytest.raises(KeyboardInterrupt):
        searched(data, BUDGET, machine, checkpoint=path)
    checks = max(len(entry["state"]["curve"]) for entry in stored_state(path)["race"]["entries"])
    clock.now, clock.fails_at = 0, np.inf
    resumed = searched(data, BUDGET, machine, checkpoint=path).curves["val_loss"]
    assert clock.now < 0.55 * BUDGET
    clock.now = 0
    unbroken = searched(data, BUDGET, machine, checkpoint=tmp_path / "other.npz").curves["val_loss"]
    assert checks > 5 and resumed[:checks] == pytest.approx(unbroken[:checks])
    assert resumed[-1] == pytest.approx(unbroken[-1], rel=0.5)
    with pytest.raises(ValueError, match="another run"):
        searched(data.take(slice(70)), BUDGET, machine, checkpoint=path)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes(version, fixtures, tmp_path, machine):
    # To keep the file small, its large arrays are rounded to 16 bits and it is compressed.
    path = shutil.copy(fixtures / f"surrogate_checkpoint_v{version}.npz", tmp_path)
    stored = np.load(fixtures / f"surrogate_v{version}.npz")
    data = fem.Dataset(stored["inputs"], stored["outputs"], fem.FESpace(fem.Mesh.interval(0, 1, 15)))
    losses = searched(data, BUDGET, machine, checkpoint=path).curves["val_loss"]
    np.testing.assert_array_equal(losses[: len(stored["losses"])], stored["losses"])
    assert losses[len(stored["losses"])] < 1.2 * stored["losses"][-1]


def test_a_budget_that_allows_no_training_is_reported(machine):
    with pytest.warns(UserWarning, match="larger time budget"):
        fit_surrogate(snapshots("plane"), 0.1, verbose=0, _machine=machine)


def test_bad_input_is_named(machine):
    data = snapshots("an interval to cells")
    with pytest.raises(ValueError, match="too few"):
        searched(data.split(3)[0], 10, machine)
    for budget in (0, float("nan"), "10"):
        with pytest.raises(ValueError, match="time_budget"):
            searched(data, budget, machine)
        with pytest.raises(ValueError, match="rate must be a positive"):
            searched(data, 10, machine, rate=budget)
    with pytest.raises(TypeError, match=r"fem\.Dataset"):
        searched((data.inputs, data.outputs), 10, machine)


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
    assert record.describe(candidates) == words
