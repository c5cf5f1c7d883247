import json

import keras
import numpy as np
import pytest

import fem
from keras_minn.layers.from_graph import keras_model
from keras_minn.native.predictor import Predictor
from keras_minn.networks.storage import read_graph, write_graph
from keras_minn.surrogate.candidate import Limits, Phase
from keras_minn.surrogate.families import FAMILIES, STEPPING
from keras_minn.surrogate.features import Shown
from keras_minn.surrogate.nodal import sized_design
from keras_minn.surrogate.regression import Kernel, Linear, Mean
from keras_minn.surrogate.unet import UNetCandidate
from tests.keras_minn.surrogate.examples import GRID, samples_of, snapshots, waves


def trained(kind, samples, clock, seconds=1, base=None, design=None):
    candidate = kind(samples, design or kind.choose_design(samples, Limits(20, 1), base), 0, base)
    candidate.train(clock, clock.now + seconds, Phase.FINAL)
    return candidate


def check_engines_agree(candidate, folder):
    """Keras and the kernels, each after a save, on the validation samples. Returns the outputs."""
    samples = candidate.samples
    graph, x = samples.raw_graph({candidate.describe(): 1.0}), samples.raw_inputs[samples.rows[samples.validation]]
    keras_model(graph).save(folder / "model.keras")
    write_graph(folder / "graph.npz", graph, "")
    outputs = Predictor(read_graph(folder / "graph.npz")[0])(x)
    np.testing.assert_allclose(keras.saving.load_model(folder / "model.keras")(x), outputs, atol=2e-5)
    return (outputs - samples.y_mean) / samples.y_scale


@pytest.mark.parametrize("family", [each for each in FAMILIES if each is not STEPPING], ids=lambda family: family.key)
def test_keras_and_the_kernels_agree_for_every_family(family, clock, tmp_path):
    samples = samples_of(snapshots("two fields and a parameter"))
    base = trained(Linear, samples, clock) if family.corrects else None
    candidate = trained(family.kind, samples, clock, base=base)
    outputs = check_engines_agree(candidate, tmp_path)
    if family.network and not base:  # the others are scored by leaving each sample out
        np.testing.assert_allclose(outputs, candidate.predictions, atol=2e-5)
    else:
        assert samples.errors(outputs).mean() < candidate.error


@pytest.mark.parametrize("blocks", [(0, 1), (0, 0, 1)])
def test_a_light_unet_predicts_as_it_trained(blocks, clock, tmp_path):
    space, p = fem.FESpace(fem.Mesh.grid(30, 30), components=2), np.random.default_rng(0).normal(size=(20, 2))
    samples = samples_of(fem.Dataset(p, 1 + np.resize([1, -1], space.dim) * waves(space, p) ** 2, None, space))
    design = sized_design(samples, 20, (16, 16, 32), blocks, Shown())
    assert design["blocks"][: len(blocks)] == blocks
    candidate = trained(UNetCandidate, samples, clock, design=design)
    np.testing.assert_allclose(check_engines_agree(candidate, tmp_path), candidate.predictions, atol=2e-5)


def test_every_outside_mesh_trains(shared, clock):
    for name in json.loads((shared / "meshes/expected.json").read_text()):
        space = fem.FESpace(fem.Mesh.read(shared / "meshes" / name))
        f = np.random.default_rng(0).normal(size=(20, space.dim))
        samples = samples_of(fem.Dataset(f, 1 + abs(f), space))
        design = sized_design(samples, 1, (16, 32, 32, 48), (1,), Shown())
        network = trained(UNetCandidate, samples, clock, 3, design=design)
        assert network.error < 0.7 * trained(Mean, samples, clock).error, name


def test_units_change_nothing_that_a_candidate_sees():
    plain, scaled = (samples_of(snapshots(kind)) for kind in ("plane", "micrometres and gigapascals"))
    for name in ("x", "y", "norms"):
        np.testing.assert_allclose(getattr(scaled, name), getattr(plain, name), atol=1e-5)
        assert not getattr(plain, name).flags.writeable
    np.testing.assert_allclose(scaled.mass.toarray(), plain.mass.toarray())
    assert scaled.domain.levels.sizes == plain.domain.levels.sizes


def test_validation_samples_do_not_shape_a_unet(clock):
    data, weights = snapshots("plane"), []
    for _ in range(2):
        samples = samples_of(data)
        weights.append(trained(UNetCandidate, samples, clock, 0.5).trainer.weights)
        held = np.isin(np.arange(len(data)), samples.rows[samples.validation])[:, None]
        data = fem.Dataset(np.where(held, 7, data.inputs), np.where(held, 7, data.outputs), data.input_space)
        clock.now = 0
    np.testing.assert_array_equal(*weights)


def test_the_kernel_finds_which_parameters_matter(clock):
    rng, space = np.random.default_rng(0), fem.FESpace(GRID)
    p = rng.uniform(-1, 1, (40, 3))
    u = 2 + np.sin(3 * p[:, :1] + 4 * space.nodes[:, 0]) + p[:, 1:2] + 0.05 * rng.normal(size=(40, space.dim))
    kernel, linear = (
        trained(kind, samples_of(fem.Dataset(p, u, None, space)), clock, 100) for kind in (Kernel, Linear)
    )
    assert kernel.best["rates"][0] > 5 * kernel.best["rates"][2]
    assert kernel.error < 0.2 * linear.error


@pytest.mark.parametrize("overfitted", [False, True])
def test_the_refit_learns_the_held_samples_and_restarts_the_rate_only_after_overfitting(overfitted, clock, monkeypatch):
    samples = samples_of(snapshots("parameters to vectors"))
    candidate, rates = trained(UNetCandidate, samples, clock, 2), []
    candidate.curve[-1][1], step = candidate.error * (0.5 if overfitted else 1), candidate._step
    monkeypatch.setattr(candidate, "_step", lambda rows, rate: rates.append(rate / candidate.rate) or step(rows, rate))
    candidate.train(clock, clock.now + 3, Phase.REFIT)
    assert rates[0] > 0.95 if overfitted else rates[0] < 0.5
    assert rates == sorted(rates, reverse=True) and rates[-1] < 0.02
    assert samples.errors(candidate._predict(candidate._weights)).mean() < candidate.error
