import keras
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn import _arrays
from keras_minn.layers.from_graph import keras_model
from keras_minn.native.runner import Runner
from keras_minn.networks import graph
from keras_minn.networks.storage import read_model
from keras_minn.search.candidate import Limits, Unsuitable
from keras_minn.search.families import is_network
from keras_minn.search.informed import Informed
from keras_minn.search.machine import Machine
from keras_minn.search.regression import Linear
from keras_minn.search.unet import UNetCandidate
from tests.keras_minn.search.examples import predicted, samples_of, searched, snapshots, waves
from tests.keras_minn.search.test_candidates import check_engines_agree, design_of, trained

MESH = fem.Mesh.grid(13, 12)
SPACE = fem.FESpace(MESH)


def rough_law(source, target, reach=0.13):
    """A matrix whose weights differ from node to node, and end at a distance."""
    distances = np.linalg.norm(source.nodes[:, None] - target.nodes, axis=2)
    return (distances < reach) * np.random.default_rng(1).uniform(0.5, 1.5, distances.shape)


def loads(space, count=60, seed=0):
    return np.random.default_rng(seed).normal(size=(count, space.dim))


def part(kind, count=60, seed=0):
    f = loads(SPACE, count, seed)
    u = f @ rough_law(SPACE, SPACE)
    if kind == "vectors":
        space = fem.FESpace(MESH, components=2)
        f = loads(space, count, seed)
        return fem.Dataset(f, f @ rough_law(space, space, 0.1), space)
    if kind == "cells to another mesh":
        cells, other = fem.FESpace(MESH, degree=0), fem.FESpace(fem.Mesh.grid(7, 9))
        f = loads(cells, count, seed)
        return fem.Dataset(f, f @ rough_law(cells, other), cells, other)
    if kind == "two fields and parameters":
        line = fem.FESpace(fem.Mesh.interval(0, 1, 9))
        p = np.random.default_rng(seed + 1).normal(size=(count, 4))
        inputs = [1e4 * p[:, :2], f, waves(line, p[:, 2:])]
        return fem.Dataset(inputs, u + waves(SPACE, p[:, :2]) + p[:, 2:3], [None, SPACE, line], SPACE)
    if kind == "runs":
        return fem.Dataset(f, np.stack([f, u, f - 2 * u], axis=1), SPACE, times=[0, 1, 2])
    if kind == "bent":
        return fem.Dataset(np.sinh(0.8 * f), np.sinh(0.3 * u), SPACE)
    return fem.Dataset(f, u, SPACE)


def error_on_new_samples(candidate, kind):
    new = part(kind, 10, seed=5)
    (outputs,) = Runner(candidate.samples.model(candidate.describe()))(new.inputs).values()
    return np.linalg.norm(outputs.ravel() - new.outputs.ravel()) / np.linalg.norm(new.outputs)


@pytest.mark.parametrize("kind", ["vectors", "cells to another mesh", "two fields and parameters", "runs"])
def test_it_finds_a_linear_law_that_differs_at_each_node(kind, tmp_path):
    samples = samples_of(part(kind))
    candidate = trained(Informed, samples, 3)
    assert error_on_new_samples(candidate, kind) < 1e-3 < 0.2 < trained(Linear, samples).state.error
    check_engines_agree(candidate, tmp_path)


def test_keras_holds_the_law_in_a_mesh_informed_layer():
    candidate = trained(Informed, samples_of(part("linear")), 3)
    samples = candidate.samples
    model = keras_model(samples.model(candidate.describe()).graph(None))
    (layer,) = [each for each in model.layers if isinstance(each, minn.MeshInformed)]
    weights = layer.weight_matrix().toarray().T * samples.output_scaling.scales / samples.input_scaling.scales
    np.testing.assert_allclose(weights, rough_law(SPACE, SPACE), atol=1e-3)
    assert 0.1 < layer.support < 0.5


def test_the_curves_straighten_a_mildly_nonlinear_law_and_are_exported(tmp_path):
    data = part("bent")
    samples = samples_of(data)
    bent = trained(Informed, samples, 5)
    tuned = bent.state.best["tuned"]
    straight = {"knots": np.array([0.0, 1]), "values": np.array([0.0, 1])}
    without = trained(Informed, samples, design={"tuned": tuned | {"inputs": [straight], "output": straight}})
    assert error_on_new_samples(bent, "bent") < 0.4 * error_on_new_samples(without, "bent")
    check_engines_agree(bent, tmp_path)
    pytest.importorskip("tf2onnx")
    assert minn.export_onnx(keras.saving.load_model(tmp_path / "model.keras"), tmp_path / "model.onnx") < 1e-5


def test_the_means_of_groups_carry_a_law_that_reaches_across_the_domain(tmp_path):
    f = loads(SPACE, 80)
    far = np.exp(-np.sum((SPACE.nodes[:, None] - SPACE.nodes) ** 2, axis=2))
    samples = samples_of(fem.Dataset(f, f + f @ far / 5, SPACE))
    candidate = trained(Informed, samples, 3)
    tuned = candidate.state.best["tuned"]
    near_only = trained(Informed, samples, design={"tuned": tuned | {"reach": tuned["reach"] | {"far": 0.0}}})
    assert candidate.state.error < 0.2 * near_only.state.error
    check_engines_agree(candidate, tmp_path)


def test_a_left_out_prediction_does_not_depend_on_that_sample_and_stored_tuning_is_kept():
    data = part("bent")
    samples = samples_of(data)
    first = trained(Informed, samples, 3)
    design = _arrays.nest(_arrays.flatten({"tuned": first.state.best["tuned"]}))
    outputs = data.outputs.copy()
    outputs[samples.rows[-1]] *= -1
    second = trained(Informed, samples_of(fem.Dataset(data.inputs, outputs, SPACE)), design=design)
    assert second.state.best["tuned"]["reach"] == design["tuned"]["reach"]
    assert len(second.state.errors) == len(data)
    before, after = (Informed.left_out(each.state, each.samples) for each in (first, second))
    np.testing.assert_allclose(after[-1], before[-1], atol=1e-4)
    assert np.abs(after[0] - before[0]).max() > 0.1


@pytest.mark.parametrize(
    ("data", "seconds", "reason"),
    [
        (lambda: snapshots("an interval to cells"), 1, "coordinates"),
        (lambda: fem.Dataset(waves(SPACE, loads(SPACE)[:, :2]), loads(SPACE), SPACE), 1, "few modes"),
        (lambda: snapshots("plane"), 1, "no better than the linear map"),
        (lambda: part("linear"), 0.01, "too many outputs"),
    ],
)
def test_it_is_not_tried_where_it_cannot_help(data, seconds, reason, machine):
    with pytest.raises(Unsuitable, match=reason):
        Informed.choose_design(samples_of(data()), Limits(20, seconds), machine)


def test_a_rate_limits_its_weights():
    def rate(model, samples):
        (layer,) = [each for each in graph.in_order(model.graph(None)) if isinstance(each, graph.MeshInformed)]
        return 1e9 / layer.matrix.nnz

    samples, machine = samples_of(part("linear")), Machine(measure_rate=rate)
    designs = [Informed.choose_design(samples, Limits(20, 1, least), machine) for least in (1e4, 7e4, 1e9)]
    assert [design["most"] for design in designs] == [256, 32, 8]


def test_a_unet_corrects_it(tmp_path):
    f = loads(SPACE)
    samples = samples_of(fem.Dataset(f, f @ rough_law(SPACE, SPACE) + 0.5 * abs(f), SPACE))
    base = trained(Informed, samples, 3)
    correction = trained(UNetCandidate, samples, 5, base=base)
    assert correction.state.error < 0.8 * base.state.error
    check_engines_agree(correction, tmp_path, base)


@pytest.mark.parametrize("blocks", [(1,), (0, 1)])
def test_a_unet_has_a_bias_at_each_node_only_where_the_samples_show_each_law(blocks, machine, tmp_path):
    assert "lift_bias" not in UNetCandidate.choose_design(samples_of(snapshots("plane")), Limits(20, 1), machine)
    samples = samples_of(part("linear"))
    assert UNetCandidate.choose_design(samples, Limits(20, 1), machine)["lift_bias"] == "node"
    design = design_of(samples, 1, (16,), blocks) | {"lift_bias": "node"}
    candidate = trained(UNetCandidate, samples, design=design)
    bias = candidate.describe().weights["lift/bias"]
    assert bias.shape == (SPACE.dim, 16) and bias.std(axis=0).min() > 1e-3
    np.testing.assert_allclose(check_engines_agree(candidate, tmp_path), candidate.state.predictions, atol=2e-5)


def test_it_wins_a_race_and_its_correction_is_named_after_it(machine):
    data, new = part("bent"), part("bent", 10, seed=5)
    fit = searched(data, 8, machine)
    assert "mesh-informed map" in fit.details["chosen"]
    name = "mesh-informed map with a U-net correction"
    assert name in [each["family"] for each in fit.details["candidates"]]
    assert is_network(name) and not is_network("mesh-informed map")
    assert np.linalg.norm(predicted(fit, new.inputs) - new.outputs) < 0.1 * np.linalg.norm(new.outputs)


def test_the_first_stored_maps_still_predict(fixtures):
    with np.load(fixtures / "informed_v3/predictions.npz") as stored:
        x, y = stored["x"], stored["y"]
    (native,) = Runner(read_model(fixtures / "informed_v3/surrogate.npz")[0])(x).values()
    (by_keras,) = keras.saving.load_model(fixtures / "informed_v3/model.keras")(x).values()
    np.testing.assert_allclose(native, y, atol=1e-5)
    np.testing.assert_allclose(by_keras, y, atol=1e-5)
