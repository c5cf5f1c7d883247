import base64
from html.parser import HTMLParser

import keras
import numpy as np
import pytest

import fem
from keras_minn.report import load_model, read_report, write_results
from keras_minn.trust import ErrorBound, read_trust

SPACE = fem.FESpace(fem.Mesh.interval(0, 1, 4))
NAME = "<script>alert('$x^$ & é')</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture
def trained():
    """A model of a linear map that is 10% too large, and its data."""
    rng = np.random.default_rng(0)
    f, mu = rng.uniform(1, 2, (60, 5)), rng.uniform(1e3, 2e3, (60, 1))
    names = {"input_names": [NAME, "mu"], "output_name": NAME, "parameter_names": [NAME]}
    model = keras.Sequential([keras.Input((6,)), keras.layers.Dense(5, use_bias=False)])
    model.set_weights([1.1 * np.r_[np.eye(5), np.full((1, 5), 1e-3)]])
    return model, *fem.Dataset([f, mu], f + 1e-3 * mu, [SPACE, None], SPACE, **names).split(40)


def test_the_folder_says_how_far_to_trust_its_model(trained, tmp_path):
    model, train, test = trained
    out = tmp_path / "a&lt;b"
    tried = [{"family": NAME, "validation_error": None, "seconds": 1, "weight": 0.25, "note": NAME}]
    report = write_results(out, model, train, test, {"loss": [2, 1]}, 1, {"candidates": tried, "stop_reason": NAME})
    assert report["test_error"] == pytest.approx(0.1, 1e-4) and report["baselines"]["ridge"] < 1e-8
    assert "no better than" in report["verdict"][0] and report["problems"] == []
    assert "saved_model/assets.extra/fields.json" in report["files"]

    trust = read_trust(out)
    np.testing.assert_allclose(trust.bound(train.outputs), ErrorBound(model, test)(train.outputs))
    assert trust.unusual(test.inputs) == [] and len(trust.unusual(1000 * test.inputs)) == 2

    page = Page(out / "report.html")
    assert {report["verdict"][0], NAME, "10%", "25%", "linear map", f"Surrogate report: {out.name}"} <= set(page.texts)
    assert not {"script", "a", "link", "iframe"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    pictures = {base64.b64decode(source.removeprefix("data:image/png;base64,")) for source in sources}
    assert pictures == {path.read_bytes() for path in out.glob("*.png")} and len(pictures) == 4


def test_a_failed_picture_or_export_never_costs_the_model(trained, tmp_path, monkeypatch):
    def fail(_, path, *__):
        path.touch() if path.suffix else path.mkdir()
        raise RuntimeError(f"cannot draw {path}")

    def absolute(truth, prediction):
        return np.abs(truth - prediction).max(axis=1)

    model, train, test = trained
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    monkeypatch.setattr("keras_minn.export.export_saved_model", fail)
    with pytest.warns(UserWarning, match="Left out .* The model is saved"):
        write_results(tmp_path / "out", model, train, test, {}, 1, {"baselines": {"ridge": 7}}, error=absolute)
    report = read_report(tmp_path / "out")
    assert report["files"] == ["bands.npz", "model.keras", "report.html", "report.json", "test.npz", "trust.npz"]
    assert "Left out worst.png (cannot draw worst.png)." in report["problems"]
    assert report["test_error_worst"] == pytest.approx(0.1 * test.outputs.max(), 1e-4)
    assert report["baselines"]["ridge"] == 7
    np.testing.assert_array_equal(load_model(tmp_path / "out")(test.inputs), model(test.inputs))
