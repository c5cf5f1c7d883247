"""A result folder with named outputs, numbers and time, through `load`, the bounds and both exports."""

import json
import warnings

import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.report import load_model, read_report
from keras_minn.trust import read_trust
from tests.keras_minn.search.examples import GRID, decay
from tests.keras_minn.search.machine import counted_machine

SPACE, TIMES, NAME = fem.FESpace(GRID), np.linspace(0, 1, 9), "<b>drag</b> $x$/N"


def dataset():
    p = np.random.default_rng(0).uniform(1, 2, (45, 2))
    u = decay(p, TIMES)
    outputs, spaces = {"u": u, NAME: u[:, :, 0], "peak": p.prod(axis=1)}, {"u": SPACE, NAME: None, "peak": None}
    return fem.Dataset(p, outputs, None, spaces, times=TIMES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, (train, test) = tmp_path_factory.mktemp("runs") / "out", dataset().split(35)
    minn.train(train, 16, test=test, verbose=0, horizon=1.2, _machine=counted_machine()).save(folder)
    return folder


def test_the_report_has_each_outputs_errors_and_pictures(folder):
    report, test = read_report(folder), dataset().take(slice(35, None))
    assert report["format_version"] == 2 and not report["problems"]
    missed = minn.load(folder).predict(test.inputs, times=TIMES)["u"] - test.outputs["u"]
    squares = [(SPACE.norm(each.reshape(90, -1)) ** 2).reshape(10, 9).sum(1) for each in (missed, test.outputs["u"])]
    assert report["outputs"]["u"]["test_error"] == pytest.approx(np.sqrt(squares[0] / squares[1]).mean(), rel=1e-3)
    for own in report["outputs"].values():
        assert own["test_error"] < 0.5 * own["baselines"]["ridge"] < 0.5 * own["baselines"]["training_mean"]
    pictures = {"output_0_time.png", "output_0_worst.png", "output_1_median.png", "output_2_parity.png"}
    assert pictures < set(report["files"])
    page = (folder / "report.html").read_text()
    assert "&lt;b&gt;drag" in page and "<b>" not in page


@pytest.mark.parametrize("through_keras", [False, True])
def test_it_answers_at_any_time_up_to_the_horizon(folder, through_keras, monkeypatch):
    if through_keras:
        monkeypatch.setattr("keras_minn.engines.stored._native_model", lambda folder, required: None)
    surrogate, p = minn.load(folder), np.array([[1.4, 1.7]])
    with warnings.catch_warnings(action="error"):
        found = surrogate.predict(p, times=[0.9, 0.03])
    np.testing.assert_allclose(found["u"], decay(p, [0.9, 0.03]), atol=0.01)
    assert found["peak"] == pytest.approx(1.4 * 1.7, rel=0.01)
    with pytest.warns(UserWarning, match="beyond the trained span, which ends at 1"):
        assert surrogate.predict(p)["u"].shape == (1, len(surrogate.times), SPACE.dim) == (1, 11, 42)
    for times, words in (([1.3], "horizon=1.3"), ([-0.1, 0], "from time 0 to 1.25"), ([np.nan], "finite"), ([], "one")):
        with pytest.raises(ValueError, match=words):
            surrogate.predict(p, times=times)


def test_bounds_are_by_output_and_by_run(folder):
    test = fem.Dataset.load(folder / "test.npz")
    found = minn.load(folder).predict(test.inputs, times=TIMES)
    stored, fresh = read_trust(folder).bound(found), minn.ErrorBound(minn.load(folder), test)(found)
    for part in test.output_parts:
        np.testing.assert_allclose(stored[part.name], fresh[part.name], rtol=1e-3)
        assert np.mean(np.sqrt(part.missed(found[part.name]).sum(axis=1)) <= 1.001 * stored[part.name]) >= 0.9
    with pytest.raises(ValueError, match="at its own times"):
        read_trust(folder).bound({"u": found["u"][:, :2]})
    with pytest.raises(ValueError, match="a dict with the names"):
        read_trust(folder).bound(found["u"])


@pytest.mark.filterwarnings("ignore:The times up to")
def test_the_exports_name_their_outputs_and_times(folder, tmp_path):
    import tensorflow as tf

    onnxruntime, test = pytest.importorskip("onnxruntime"), fem.Dataset.load(folder / "test.npz")
    x = test.inputs.astype(np.float32)
    expected, served = minn.load(folder).predict(x), tf.saved_model.load(folder / "saved_model")
    minn.export_onnx(load_model(folder), tmp_path / "model.onnx", test)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for name, values in expected.items():
        np.testing.assert_allclose(served.serve(x)[name], values, atol=1e-4)
        np.testing.assert_allclose(served.signatures["serving_default"](tf.constant(x))[name], values, atol=1e-4)
        np.testing.assert_allclose(session.run([name], {"inputs": x})[0], values, atol=1e-4)
    described = json.loads((tmp_path / "model.fields.json").read_text())["outputs"]
    assert [(each["name"], each["kind"], len(each.get("times", ()))) for each in described] == [
        ("u", "field", 11),
        (NAME, "numbers", 11),
        ("peak", "numbers", 0),
    ]
