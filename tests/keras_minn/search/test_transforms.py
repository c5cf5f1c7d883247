"""The forms and the bounds of outputs, against closed forms."""

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem
from fem.output import Output
from keras_minn import export_onnx
from keras_minn.layers.from_graph import keras_model
from keras_minn.networks.transform import Form
from keras_minn.search.forms import best_forms
from keras_minn.search.plan import Plan
from keras_minn.search.regression import Linear
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.transforms import Transformed
from tests.fem.ellipses import ellipse, torsion
from tests.keras_minn.search.examples import GRID, predicted, samples_of, searched
from tests.keras_minn.search.test_candidates import trained

SPACE = fem.FESpace(GRID)
X = GRID.points[:, 0]
P = np.random.default_rng(0).uniform(size=(70, 2))


def relative(truth, found):
    return np.linalg.norm((found - truth).reshape(len(truth), -1), axis=1) / np.linalg.norm(
        truth.reshape(len(truth), -1), axis=1
    )


def over_decades(p):
    """It changes sign along the mesh, and is zero on one side."""
    return 10 ** (6 * p[:, :1] - 3) * np.sin(X * (4 + p[:, 1:]))


def test_a_beams_deflection_is_learnt_exactly_from_its_sizes(machine):
    sizes = 10 ** np.random.default_rng(0).uniform(-1, 1, (60, 3))
    deflection = -4 * sizes[:, :1] ** 3 / (sizes[:, 1:2] * sizes[:, 2:] ** 3)
    fit = searched(fem.Dataset(sizes[:20], {"w": deflection[:20]}, None, {"w": None}), 10, machine)
    assert fit.details["transforms"] == {"w": "logarithm"}
    np.testing.assert_allclose(predicted(fit, sizes[20:])["w"], deflection[20:], rtol=1e-4)


def test_a_field_over_decades_is_as_accurate_when_small_in_every_engine(machine, tmp_path):
    fit = searched(fem.Dataset(P[:30], over_decades(P[:30]), None, SPACE), 20, machine, networks=False)
    found = predicted(fit, P[30:])
    assert fit.details["transforms"] == {"outputs": "size and pattern"}
    assert relative(over_decades(P[30:]), found).max() < 1e-3
    assert not found[:, X == 0].any()
    assert np.isfinite(predicted(fit, 1e6 * P)).all()
    keras_model(fit.model.graph(None)).save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    assert relative(found, model(P[30:]).numpy()).max() < 1e-4
    pytest.importorskip("onnxruntime")
    assert export_onnx(model, tmp_path / "model.onnx") < 1e-4


def test_runs_over_decades_are_learnt_in_time(machine):
    times = np.linspace(0, 1, 4)
    runs = over_decades(P)[:, None] * np.exp(-np.outer(1 + P[:, 1], times))[..., None]
    fit = searched(fem.Dataset(P[:30], runs[:30], None, SPACE, times=times), 20, machine, networks=False)
    assert relative(runs[30:], predicted(fit, P[30:])).max() < 2e-3


def test_remeshed_shapes_over_decades_are_as_accurate_when_small(machine):
    meshes = [ellipse(1, 1, 3, seed) for seed in range(41)]
    loads = 10 ** (6 * P[:41, :1] - 3)
    u = [load * torsion(mesh.points, 1, 1) for load, mesh in zip(loads, meshes, strict=True)]
    fit = searched(fem.Dataset(loads[:40], u[:40], None, fem.FESpace(meshes[0]), meshes=meshes[:40]), 20, machine)
    for load in (2e-3, 500):
        truth = load * torsion(meshes[40].points, 1, 1)[None]
        assert relative(truth, predicted(fit, [[load]], meshes[40])) < 0.05


@pytest.mark.parametrize("outputs", [3 + P[:, :1] * X - P[:, 1:], np.maximum(P[:, :1] - 0.2, 0) * (1 + X)])
def test_a_linear_law_and_a_set_with_runs_at_rest_stay_plain(outputs):
    assert best_forms(fem.Dataset(P, outputs, None, SPACE).samples, 0) == [Form.PLAIN]


def test_a_small_variation_on_a_large_offset_is_not_taken_for_exact(machine):
    varying = np.sin(3 * P[:, :1] + 2 * X * P[:, 1:])
    fit = searched(fem.Dataset(P[:40], 101325 + varying[:40], None, SPACE), 20, machine, networks=False)
    assert relative(varying[40:], predicted(fit, P[40:]) - 101325.0).mean() < 0.01
    linear = next(each for each in fit.details["candidates"] if each["family"] == "linear map")
    assert linear["validation_error"] > 0.05


def test_errors_of_a_number_over_decades_are_relative_to_each_value():
    values = np.geomspace(1, 1e6, 13)[:, None]
    np.testing.assert_allclose(Output("n", None, values).errors(1.5 * values), 0.5)


@pytest.mark.parametrize(
    ("law", "low", "high"),
    [
        (lambda x: np.maximum(x, 0), 0, np.inf),  # a depth
        (lambda x: np.abs(x) + 1e-3, 0, np.inf),  # a von Mises stress
        (lambda x: 293 + 200 * np.maximum(x, 0), 293, np.inf),  # never below the ambient temperature
        (lambda x: 0.5 + np.tanh(30 * x) / 2, 0, 1),  # a fraction
        (lambda x: -np.abs(x), -np.inf, 0),
    ],
)
def test_an_output_never_leaves_a_bound_that_it_kept_in_training(law, low, high, machine):
    outputs = law(X - 0.2 - 0.6 * P[:16, :1] * P[:16, 1:])
    fit = searched(fem.Dataset(P[:16], outputs, None, SPACE), 5, machine, networks=False)
    wild = np.float32(5 * P - 2)
    for found in (predicted(fit, wild), keras_model(fit.model.graph(None))(wild).numpy()):
        assert low <= found.min() and found.max() <= high


@given(st.integers(0, 1000), st.floats(-3, 3), st.booleans())
def test_no_bound_cuts_off_a_training_value(seed, shift, exact):
    outputs = shift + np.random.default_rng(seed).normal(size=(6, SPACE.dim)).clip(-1, 2)
    transform = Transformed(fem.Dataset(P[:6], outputs, None, SPACE).samples, [Form.PLAIN]).transform(0, exact)
    assert transform.low <= outputs.min() and outputs.max() <= transform.high


def test_a_regressions_errors_include_what_lies_outside_its_basis():
    data = fem.Dataset(P, 5 + np.random.default_rng(1).normal(size=(70, SPACE.dim)), None, SPACE)
    few_modes = TrainingSet(data.samples, 0, Plan(16, 4, np.zeros(2)))
    errors, with_all_modes = (trained(Linear, each).state.errors for each in (few_modes, samples_of(data)))
    assert errors[4:].mean() > 0.95 * with_all_modes.mean()
