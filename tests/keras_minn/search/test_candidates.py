import json
import pickle
from dataclasses import replace

import keras
import numpy as np
import pytest

import fem
from keras_minn.layers.from_graph import keras_model
from keras_minn.native.runner import Runner
from keras_minn.networks.members import Member
from keras_minn.networks.storage import read_model, write_model
from keras_minn.search.candidate import Base, Limits, Phase, Spec, State
from keras_minn.search.encoding import domain_of
from keras_minn.search.families import FAMILIES
from keras_minn.search.nodal import sized_design
from keras_minn.search.regression import Kernel, Linear, Mean
from keras_minn.search.sizes import Size
from keras_minn.search.trial import Allowance, describe, run_trial
from keras_minn.search.unet import UNetCandidate
from tests.keras_minn.search.examples import GRID, samples_of, snapshots, waves
from tests.keras_minn.search.machine import counted_machine


def trained(kind, samples, seconds=1, base=None, design=None):
    """A candidate that holds the state after one trial."""
    machine = counted_machine()
    limits, given = Limits(20, 1), base and Base(base.spec, base.state)
    spec = Spec(kind, design or kind.choose_design(samples, limits, machine, given), 0, given)
    state = run_trial(spec, State(), samples, Allowance(seconds, Phase.FINAL), machine)
    return kind(spec, state, samples, machine)


def design_of(samples, seconds, widths, blocks):
    return sized_design(samples, UNetCandidate.encoder_for(samples, None), Size(widths, blocks), seconds, 1)


def check_engines_agree(candidate, folder, base=None):
    """Keras and the kernels, each after a save, on the validation samples of one output. Returns their `y`."""
    samples = candidate.samples
    model = samples.model(candidate.describe(base and base.describe()))
    x = np.array([sample.input_row for sample in samples.source])[samples.validation]
    keras_model(model.graph(None)).save(folder / "model.keras")
    write_model(folder / "model.npz", model)
    (outputs,) = Runner(read_model(folder / "model.npz")[0])(x).values()
    (by_keras,) = keras.saving.load_model(folder / "model.keras")(x).values()
    np.testing.assert_allclose(by_keras, outputs, atol=2e-5)
    scaling = samples.output_scaling
    return (outputs - np.resize(scaling.means, outputs.shape[1])) / scaling.scales


@pytest.mark.parametrize("family", [each for each in FAMILIES if not each.applies], ids=lambda family: family.key)
def test_keras_and_the_kernels_agree_for_every_family(family, tmp_path):
    samples = samples_of(snapshots("two fields and a parameter"))
    base = trained(Linear, samples) if family.corrects else None
    candidate = trained(family.kind, samples, base=base)
    outputs = check_engines_agree(candidate, tmp_path, base)
    if family.network and not base:  # the others are scored by leaving each sample out
        np.testing.assert_allclose(outputs, candidate.state.predictions, atol=2e-5)
    else:
        assert samples.errors(outputs).mean() < candidate.state.error


@pytest.mark.parametrize("kind", [Kernel, UNetCandidate])
def test_a_trial_is_a_function_of_values_that_can_be_sent_to_another_process(kind):
    data = snapshots("two fields and a parameter")
    first = trained(kind, samples_of(data))
    sent = pickle.dumps((first.spec, first.state))
    allowance = Allowance(0.5, Phase.TRIAL)
    here = run_trial(first.spec, first.state, first.samples, allowance, counted_machine())
    assert pickle.dumps((first.spec, first.state)) == sent
    spec, state = pickle.loads(sent)
    samples = samples_of(pickle.loads(pickle.dumps(data)))
    there = run_trial(spec, state, samples, allowance, counted_machine())
    assert len(there.curve) > len(state.curve)
    np.testing.assert_allclose(there.curve, here.curve, rtol=1e-5)
    assert isinstance(describe(spec, there, samples, counted_machine()), Member)


@pytest.mark.parametrize("blocks", [(0, 1), (0, 0, 1)])
def test_a_light_unet_predicts_as_it_trained(blocks, tmp_path):
    space, p = fem.FESpace(fem.Mesh.grid(30, 30), components=2), np.random.default_rng(0).normal(size=(20, 2))
    samples = samples_of(fem.Dataset(p, 1 + np.resize([1, -1], space.dim) * waves(space, p) ** 2, None, space))
    design = design_of(samples, 20, (16, 16, 32), blocks)
    assert design["blocks"][: len(blocks)] == blocks
    candidate = trained(UNetCandidate, samples, design=design)
    np.testing.assert_allclose(check_engines_agree(candidate, tmp_path), candidate.state.predictions, atol=2e-5)


def test_every_outside_mesh_trains(shared):
    for name in json.loads((shared / "meshes/expected.json").read_text()):
        space = fem.FESpace(fem.Mesh.read(shared / "meshes" / name))
        f = np.random.default_rng(0).normal(size=(20, space.dim))
        samples = samples_of(fem.Dataset(f, 1 + abs(f), space))
        design = design_of(samples, 1, (16, 32, 32, 48), (1,))
        network = trained(UNetCandidate, samples, 3, design=design)
        assert network.state.error < 0.7 * trained(Mean, samples).state.error, name


def test_units_change_nothing_that_a_candidate_sees():
    plain, scaled = (samples_of(snapshots(kind)) for kind in ("plane", "micrometres and gigapascals"))
    for name in ("x", "y", "norms"):
        np.testing.assert_allclose(getattr(scaled, name), getattr(plain, name), atol=1e-5)
        assert not getattr(plain, name).flags.writeable
    np.testing.assert_allclose(scaled.norm(0).mass.toarray(), plain.norm(0).mass.toarray())
    assert domain_of(scaled, 0).levels.sizes == domain_of(plain, 0).levels.sizes


def test_validation_samples_do_not_shape_a_unet():
    data, weights = snapshots("plane"), []
    for _ in range(2):
        samples = samples_of(data)
        weights.append(trained(UNetCandidate, samples, 0.5).trainer.weights)
        held = np.isin(np.arange(len(data)), samples.rows[samples.validation])[:, None]
        data = fem.Dataset(np.where(held, 7, data.inputs), np.where(held, 7, data.outputs), data.input_space)
    np.testing.assert_array_equal(*weights)


def test_the_kernel_finds_which_parameters_matter():
    rng, space = np.random.default_rng(0), fem.FESpace(GRID)
    p = rng.uniform(-1, 1, (40, 3))
    u = 2 + np.sin(3 * p[:, :1] + 4 * space.nodes[:, 0]) + p[:, 1:2] + 0.05 * rng.normal(size=(40, space.dim))
    kernel, linear = (trained(kind, samples_of(fem.Dataset(p, u, None, space)), 100) for kind in (Kernel, Linear))
    assert kernel.state.best["rates"][0] > 5 * kernel.state.best["rates"][2]
    assert kernel.state.error < 0.2 * linear.state.error


@pytest.mark.parametrize("overfitted", [False, True])
def test_the_refit_learns_the_held_samples_and_restarts_the_rate_only_after_overfitting(overfitted, clock, monkeypatch):
    samples = samples_of(snapshots("parameters to vectors"))
    candidate, rates = trained(UNetCandidate, samples, 2), []
    error, step = candidate.state.error, candidate._step
    candidate.state = replace(candidate.state, curve=[[2, error * (0.5 if overfitted else 1), error]])
    monkeypatch.setattr(candidate, "_step", lambda rows, rate: rates.append(rate / candidate.rate) or step(rows, rate))
    candidate.train(clock, clock.now + 3, Phase.REFIT)
    assert rates[0] > 0.95 if overfitted else rates[0] < 0.5
    assert rates == sorted(rates, reverse=True) and rates[-1] < 0.02
    assert samples.errors(candidate._predict(candidate._weights)).mean() < error
