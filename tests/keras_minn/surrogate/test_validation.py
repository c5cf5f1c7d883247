"""Every run teaches the model, and no reported error comes from a model that saw its run."""

import base64
import warnings

import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.checkpoint import stored_state
from keras_minn.explore.explorer import Explorer
from keras_minn.explore.question import Question
from tests.keras_minn.search.examples import GRID, decay, snapshots
from tests.keras_minn.search.machine import counted_machine

SPACE = fem.FESpace(GRID)
X = GRID.points[:, 0]


def runs(p):
    return fem.Dataset(p, 2 + np.sin(3 * p[:, :1] + 4 * X * p[:, 1:2]) * (1 + p[:, 2:]), None, SPACE)


def parameters(count, seed=0):
    return np.random.default_rng(seed).uniform(size=(count, 3))


def train(data, budget=20, **keywords):
    return minn.train(data, budget, verbose=0, _machine=counted_machine(), **keywords)


def error(surrogate, data):
    return surrogate.evaluate(data)["outputs"].mean()


@pytest.fixture(scope="module")
def cross_validated():
    return train(runs(parameters(30)), 60)


@pytest.fixture(scope="module")
def refitted():
    return train(snapshots("plane").take(slice(40)), 14)


def test_a_regression_learns_every_run_and_reports_about_its_true_error(cross_validated):
    report = cross_validated.report
    assert report["validation"] == "cross-validated" and report["train_samples"] == report["test_samples"] == 30
    assert error(cross_validated, runs(parameters(30))) < 0.1 * report["test_error"]
    assert 0.6 < report["test_error"] / error(cross_validated, runs(parameters(300, 1))) < 2
    assert np.isfinite(cross_validated.bound(parameters(30)[:3].mean(axis=0), 0.9)).all()
    assert any(each["family"] == "U-net" for each in report["candidates"])


def test_a_runs_own_result_has_no_part_in_its_held_out_prediction():
    data = runs(parameters(16))
    spoilt = data.outputs.copy()
    spoilt[5] *= 1.02
    first, second = (train(fem.Dataset(data.inputs, y, None, SPACE), 60) for y in (data.outputs, spoilt))
    assert first.report["validation"] == "cross-validated"
    changes = np.abs(first.held_out_predictions - second.held_out_predictions).max(axis=1)
    assert changes[5] == 0 and np.delete(changes, 5).min() > 0


def test_the_folder_and_the_page_keep_the_held_out_predictions(cross_validated, tmp_path):
    cross_validated.save(tmp_path / "out")
    loaded = minn.load(tmp_path / "out")
    np.testing.assert_array_equal(loaded.held_out_predictions, cross_validated.held_out_predictions)
    assert loaded.test.output_parts[0].errors(loaded.held_out_predictions).mean() == pytest.approx(
        loaded.report["test_error"]
    )
    explorer = Explorer(tmp_path / "out")
    (picture, *_) = explorer.frame(Question.parse('{"sample": 4}', explorer.outline))["pictures"]
    np.testing.assert_allclose(np.frombuffer(base64.b64decode(picture["values"])), loaded.held_out_predictions[4])


def test_a_network_is_scored_on_runs_that_it_learns_afterwards(refitted):
    report = refitted.report
    assert report["validation"] == "held out, then learnt"
    assert (report["train_samples"], report["test_samples"]) == (40, 9)
    assert error(refitted, refitted.test) < 0.8 * report["test_error"]
    assert error(refitted, snapshots("plane").take(slice(40, None))) < 1.1 * report["test_error"]


def test_an_explicit_share_is_never_learnt_and_keeps_repeats_on_one_side():
    data = runs(np.tile(parameters(15), (3, 1)))
    surrogate = train(data, 5, test_share=0.2)
    report = surrogate.report
    assert (report["validation"], report["test_samples"], report["repeats"]) == ("held out", 9, 24)
    assert len({row % 15 for row in report["test_indices"]}) == 3
    assert error(surrogate, surrogate.test) == pytest.approx(report["test_error"])


def test_runs_of_different_lengths_are_cross_validated():
    p = np.random.default_rng(0).uniform(1, 2, (20, 2))
    times = [np.linspace(0, 1, 6)[: 6 - k % 3] for k in range(20)]
    outputs = [decay(row[None], own)[0] for row, own in zip(p, times, strict=True)]
    with warnings.catch_warnings(action="ignore"):  # of the runs that end early
        report = train(fem.Dataset(p, outputs, None, SPACE, times=times), 60).report
    assert report["validation"] == "cross-validated" and report["test_error"] < 0.01 and not report["problems"]


def test_errors_on_an_offset_are_relative_to_what_varies():
    data = runs(parameters(24))
    surrogate = train(fem.Dataset(data.inputs, 101325 + data.outputs, None, SPACE), 5, test_share=0.3)
    varying = surrogate.test.outputs - (101325 + data.outputs).min()
    missed = surrogate.predict(surrogate.test.inputs, warn=False) - surrogate.test.outputs
    assert surrogate.report["test_error"] == pytest.approx(np.mean(SPACE.norm(missed) / SPACE.norm(varying)))
    assert "hardly leaves 101325" in " ".join(surrogate.report["verdict"])


def test_a_design_that_varies_one_parameter_at_a_time_is_warned_of():
    p = np.full((15, 3), 0.5)
    for k in range(3):
        p[5 * k : 5 * k + 5, k] = np.linspace(0, 1, 5)
    with pytest.warns(UserWarning, match="one at a time"):
        train(runs(p), 5)


def test_more_runs_start_from_the_earlier_weights_and_keep_its_held_out_runs(refitted, tmp_path):
    refitted.save(tmp_path / "first")
    data = snapshots("plane").take(np.r_[40:50, 39:-1:-1])  # the new runs first, and the old in another order
    warm, cold = train(data, 4, start=tmp_path / "first"), train(data, 4)
    assert {row.tobytes() for row in warm.test.inputs} == {row.tobytes() for row in refitted.test.inputs}
    new = snapshots("plane").take(slice(50, None))
    assert error(warm, new) < 0.7 * error(cold, new)
    start = warm.report["start"]
    assert (start["new_samples"], start["test_error"]) == (10, refitted.report["test_error"])
    assert start["error_on_new_samples"] == pytest.approx(error(refitted, data.take(slice(10))), rel=1e-4)
    assert "went on from" in " ".join(warm.report["verdict"])


def test_a_start_for_another_problem_is_refused(cross_validated):
    with pytest.raises(ValueError, match="the surrogate to start from"):
        train(snapshots("plane"), start=cross_validated)


def test_a_resumed_training_reports_the_time_of_both_sittings(tmp_path):
    data, checkpoint = snapshots("plane", 30), tmp_path / "checkpoint.npz"
    stopped = counted_machine()
    stopped.clock.fails_at = 16
    with pytest.raises(KeyboardInterrupt):
        minn.train(data, 25, verbose=0, checkpoint=checkpoint, _machine=stopped)
    earlier = stored_state(checkpoint)["race"]["now"]
    machine = counted_machine()
    report = minn.train(data, 25, verbose=0, checkpoint=checkpoint, _machine=machine).report
    assert earlier > 5
    assert report["seconds"] == pytest.approx(earlier + machine.clock.now, abs=0.5)
    assert report["seconds"] < 1.1 * 25
