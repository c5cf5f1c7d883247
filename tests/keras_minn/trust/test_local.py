"""Bounds, bands and intervals from inputs, of a surrogate that has learnt all of its 30 runs."""

import json
import shutil
from functools import cache

import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.cli import main
from keras_minn.explore.case import Case
from keras_minn.trust import Quantity, read_trust
from tests.keras_minn.trust import ridge

FOLDER = "ridge_folder_v3"
NEW = np.random.default_rng(1).random((400, 2))


@cache
def trained():
    return ridge.trained()


@pytest.fixture(params=["trained", "stored"])
def surrogate(request, fixtures):
    return trained() if request.param == "trained" else minn.load(fixtures / FOLDER)


def test_all_intervals_hold_on_new_runs_and_are_not_much_wider_than_the_errors(surrogate):
    truth, found = ridge.outputs(NEW), surrogate.predict(NEW)
    peak = surrogate.peak(NEW)["u"]
    middle = surrogate.interval(Quantity("u", lambda values, space: values[:, 0, 10]), NEW)
    sizes = ridge.SPACE.norm(truth["u"])
    errors_and_widths = [
        (ridge.SPACE.norm(truth["u"] - found["u"]) / sizes, surrogate.bound(NEW)["u"] / sizes),
        (np.abs(truth["u"] - found["u"]) / sizes[:, None], surrogate.band(NEW)["u"] / sizes[:, None]),
        (np.abs(truth["u"].max(axis=1) - peak.value) / sizes, (peak.high - peak.value) / sizes),
        (np.abs(truth["u"][:, 10] - middle.value) / sizes, (middle.value - middle.low) / sizes),
    ]
    np.testing.assert_allclose(peak.value, found["u"].max(axis=1), rtol=1e-6)
    is_small = sizes < np.quantile(sizes, 0.25)  # the sizes span three decades
    for errors, widths in errors_and_widths:
        assert min(np.mean((errors <= widths)[rows]) for rows in (is_small, ~is_small)) > 0.75
        assert widths[is_small].mean() < 4 * np.quantile(errors[is_small], 0.9)


def test_a_number_has_one_interval(surrogate):
    bound = surrogate.bound(NEW)["drag"]
    value, _, high = surrogate.interval(Quantity("drag", lambda values, space: values[:, 0, 0]), NEW)
    np.testing.assert_array_equal(surrogate.band(NEW)["drag"], bound[:, None])
    np.testing.assert_allclose(high - value, bound, rtol=1e-3)


def test_a_bound_is_narrow_at_the_runs_but_holds_there_too(surrogate):
    runs = surrogate.test
    bounds = surrogate.bound(runs.inputs)["u"] / ridge.SPACE.norm(runs.outputs["u"])
    between = surrogate.bound(NEW)["u"] / ridge.SPACE.norm(ridge.outputs(NEW)["u"])
    assert np.mean(surrogate.evaluate(runs)["u"] <= bounds) >= 0.9
    assert 0.1 * np.median(between) < np.median(bounds) < np.median(between)


def test_with_a_warning_no_bound_is_claimed(surrogate):
    inputs = [[0.5, 0.5], [0.5, 1.75]]
    assert "sample 1, parameter 'place' is 1.75" in surrogate.unusual(inputs)[0]
    for widths in (
        *surrogate.bound(inputs).values(),
        *surrogate.band(inputs).values(),
        surrogate.peak(inputs)["u"].high,
    ):
        assert np.isfinite(widths[0]).all() and np.isposinf(widths[1]).all()


def test_the_report_has_the_errors_of_the_peak():
    surrogate = trained()
    truth, held_out = surrogate.test.outputs["u"].max(axis=1), surrogate.held_out_predictions["u"].max(axis=1)
    figures = surrogate.report["outputs"]
    assert figures["u"]["peak"]["error"] == pytest.approx(np.mean(np.abs(held_out / truth - 1)), rel=1e-3)
    assert figures["u"]["peak"]["bias"] == pytest.approx(np.mean(held_out / truth - 1), rel=1e-3)
    assert figures["u"]["peak"]["shortfall"] == pytest.approx(np.max(truth - held_out), rel=1e-3)
    assert "peak" not in figures["drag"]


def test_runs_that_were_learnt_never_calibrate_by_the_model_itself(fixtures):
    surrogate, trust = minn.load(fixtures / FOLDER), read_trust(fixtures / FOLDER)
    found = surrogate.predict(NEW)
    np.testing.assert_allclose(minn.ErrorBound(surrogate, surrogate.test)(found)["u"], trust.bound(found)["u"], 1e-3)
    np.testing.assert_array_equal(trust.at(NEW).peak(found)["u"], surrogate.peak(NEW)["u"])

    cases = [Case(surrogate, surrogate.test.take(row), row, None, 0.9).outputs[0] for row in range(30)]
    assert sum(case.error * case.output.sizes[0] <= case.bound for case in cases) >= 26


def test_the_command_writes_the_bounds_from_inputs_and_says_where_there_are_none(fixtures, tmp_path, capfd):
    inputs = np.array([[0.5, 0.5], [0.5, 1.75]])
    np.save(tmp_path / "p.npy", inputs)
    files = ["--inputs", tmp_path / "p.npy", "--out", tmp_path / "y.npz", "--bounds", tmp_path / "b.npz"]
    assert main(["predict", str(fixtures / FOLDER), *map(str, files), "--band"]) == 0
    assert "1 of 2 samples with a warning, the bounds and bands are written as inf" in capfd.readouterr().err
    surrogate = minn.load(fixtures / FOLDER)
    np.testing.assert_allclose(np.load(tmp_path / "b.npz")["u"].ravel(), surrogate.bound(inputs)["u"], rtol=1e-5)
    np.testing.assert_allclose(np.load(tmp_path / "y.npz")["u_band"], surrogate.band(inputs)["u"], rtol=1e-5)


@pytest.mark.parametrize("is_missing", [False, True])
@pytest.mark.parametrize(
    ("file", "needs_it"),
    [
        ("test.npz", lambda surrogate: surrogate.bound(NEW)),
        ("bands.npz", lambda surrogate: surrogate.band(NEW)),
        ("solved.npz", lambda surrogate: surrogate.suggest(1)),
    ],
)
def test_a_folder_predicts_without_its_other_files(fixtures, tmp_path, file, needs_it, is_missing):
    folder = shutil.copytree(fixtures / FOLDER, tmp_path / "out")
    (folder / file).write_bytes((folder / file).read_bytes()[:300])
    if is_missing:
        (folder / file).unlink()
    surrogate, whole = minn.load(folder), minn.load(fixtures / FOLDER)
    with pytest.warns(UserWarning, match="'place' is 9"):
        np.testing.assert_array_equal(surrogate.predict([0.5, 9])["u"], whole.predict([0.5, 9], warn=False)["u"])
    if is_missing and file == "bands.npz":  # they are made anew
        np.testing.assert_allclose(needs_it(surrogate)["u"], needs_it(whole)["u"], rtol=0.01)
    else:
        with pytest.raises((ValueError, FileNotFoundError), match=file):
            needs_it(surrogate)


def test_the_stored_folder_has_the_latest_versions(fixtures):
    folder = fixtures / FOLDER
    assert json.loads((folder / "report.json").read_text())["validation"] == "cross-validated"
    assert (np.load(folder / "trust.npz")["trust_version"], np.load(folder / "bands.npz")["bands_version"]) == (3, 2)


def test_the_peak_of_vectors_in_time_is_their_greatest_length_at_any_step(fixtures):
    surrogate, p = minn.load(fixtures / "block_folder_v2"), [[1.5, 30]]
    lengths = np.linalg.norm(surrogate.predict(p)["u"].reshape(-1, 3), axis=1)
    assert surrogate.peak(p, 0.8)["u"].value == pytest.approx(lengths.max())


def test_bad_requests_are_refused(surrogate):
    first = Quantity("u", lambda values, space: values[:, 0, 0])
    numbers = fem.Dataset(NEW[:9], {"drag": NEW[:9, 0]}, None, {"drag": None})
    for call, words in [
        (lambda: surrogate.interval(Quantity("v", first.function), NEW), "one of the outputs"),
        (lambda: surrogate.interval(Quantity("u", lambda values, space: values), NEW), "one number for each sample"),
        (lambda: surrogate.interval(first, NEW, 0.99), "at least 99 test samples"),
        (lambda: surrogate.trust.at(NEW).bound(surrogate.predict(NEW[:3])), "each of the 400 inputs; received 3"),
        (lambda: surrogate.trust.at(NEW[:9]).interval(first, numbers.outputs), "predictions of 'u'"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(TypeError, match="Quantity"):
        surrogate.interval(max, NEW)
