"""Surrogates of runs in time, against closed forms."""

import warnings

import numpy as np
import pytest

import fem
from keras_minn import ErrorBound, fit_surrogate
from keras_minn.export import predict
from keras_minn.native.backward import transpose
from keras_minn.numerics.basis import Basis
from keras_minn.search import regression
from keras_minn.search.candidate import Limits, Spec, State
from keras_minn.search.neighbours import steps_warning
from keras_minn.search.regression import Kernel, Linear, Mean
from keras_minn.search.stepping import Stepping, Window
from keras_minn.search.unet import UNetCandidate
from tests.keras_minn.search.examples import GRID, decay, growth, runs, samples_of, snapshots
from tests.keras_minn.search.test_candidates import check_engines_agree, trained

SPACE = fem.FESpace(GRID)


def error(truth, predictions):
    return np.linalg.norm(truth - predictions) / np.linalg.norm(truth)


@pytest.mark.parametrize("kind", ["field", "parameters", "uneven steps", "no first step", "a load history", "numbers"])
def test_a_stepping_network_learns_and_both_engines_run_it_as_it_trained(kind, tmp_path):
    samples = samples_of(runs(kind))
    candidate = trained(Stepping, samples, 10)
    assert candidate.state.error < 0.25 * trained(Mean, samples).state.error
    found = check_engines_agree(candidate, tmp_path) * samples.free.ravel()
    np.testing.assert_allclose(found, candidate.state.predictions * samples.free.ravel(), atol=1e-4)


def test_the_gradient_through_several_steps_is_that_of_finite_differences(machine):
    samples = samples_of(runs("field"))
    spec = Spec(Stepping, Stepping.choose_design(samples, Limits(20, 1), machine) | {"window": 3})
    candidate = Stepping(spec, State(), samples, machine)
    trainer, state = candidate.trainer, candidate.runs.state(0, 1)
    head = candidate.program.weights["head/kernel"]
    head.of(trainer.weights)[:] *= 10  # so that a step depends strongly on the state
    weights, worker = trainer.weights.copy(), trainer.workers[0]

    def loss(weights):
        return candidate._loss(Window(0, range(1, 4), state), worker, weights)

    transpose(trainer._blocks, weights, trainer.transposed)
    loss(weights)
    worker.backward(trainer.transposed)
    gradient = worker.gradient.copy()
    step = 1e-3 * gradient / np.linalg.norm(gradient)
    difference = loss(weights + step) - loss(weights - step)
    assert difference / 2 == pytest.approx(gradient @ step, rel=1e-3)


@pytest.mark.parametrize("corrects", [False, True])
def test_a_unet_with_the_steps_as_channels(corrects, tmp_path):
    samples = samples_of(runs("field"))
    base = trained(Linear, samples) if corrects else None
    candidate = trained(UNetCandidate, samples, 4, base)
    assert candidate.state.error < 0.25 * trained(Mean, samples).state.error
    assert samples.errors(check_engines_agree(candidate, tmp_path, base)).mean() < 1.5 * candidate.state.error


def test_a_regression_is_the_same_in_one_factor_or_two(tmp_path, monkeypatch):
    samples = samples_of(runs("a load history"))
    one = check_engines_agree(trained(Kernel, samples), tmp_path)
    monkeypatch.setattr(regression, "_LARGEST_PRODUCT", 0)
    (tmp_path / "two").mkdir()
    np.testing.assert_allclose(check_engines_agree(trained(Kernel, samples), tmp_path / "two"), one, atol=1e-5)
    assert samples.errors(one).max() < 1e-3


def test_runs_that_end_early_are_continued_by_the_law_of_the_others():
    y = np.random.default_rng(0).normal(size=(12, 1, 3)) * 0.8 ** np.arange(6)[:, None]
    known = np.arange(6) < np.array([6] * 9 + [2, 3, 4])[:, None]
    basis = Basis(
        fem.FESpace(fem.Mesh.interval(0, 1, 2)).mass_matrix, (y * known[..., None]).reshape(12, -1), known, 12, 0
    )
    np.testing.assert_allclose(basis.decode(basis.coefficients), y.reshape(12, -1), atol=1e-4)


def test_runs_with_their_own_steps_and_lengths(machine):
    rng = np.random.default_rng(0)
    p = rng.uniform(1, 2, (45, 2))
    times = [np.linspace(0, rng.choice([0.8, 1.0]), rng.integers(9, 14)) for _ in range(40)]
    outputs = [decay(row[None], own)[0] for row, own in zip(p, times, strict=False)]
    model = fit_surrogate(fem.Dataset(p[:40], outputs, None, SPACE, times=times), 10, verbose=0, _machine=machine)
    (grid,) = [layer.times for layer in model.layers if hasattr(layer, "times")]
    assert (grid[0], grid[-1]) == (0, 1)
    assert error(decay(p[40:], grid), model(p[40:])) < 3e-3


def test_stepping_goes_beyond_the_trained_span(machine):
    train, test = runs("field", 50).split(40)
    model = fit_surrogate(train, 20, verbose=0, _machine=machine, horizon=1.9)
    truth, found = growth(test.inputs, np.linspace(0, 2, 11)), predict(model, test.inputs)
    assert error(truth[:, :6], found[:, :6]) < 0.01
    assert error(truth[:, 6:], found[:, 6:]) < 0.1 * error(truth[:, 6:], truth[:, 5:6])
    np.testing.assert_allclose(model(test.inputs), found, atol=1e-4)
    # A run's bound covers the steps that the held-out runs have.
    true = np.sqrt((SPACE.norm((found[:, :6] - test.outputs).reshape(60, -1)) ** 2).reshape(10, 6).sum(axis=1))
    assert np.sum(true <= ErrorBound(model, test)(found, 0.8) * (1 + 1e-6)) >= 8


@pytest.mark.parametrize(
    ("data", "horizon", "words"),
    [
        (snapshots("plane"), 2, "steady"),
        (runs("a load history"), 2, "load histories end at time 1"),
        (runs("field"), 1e9, "unit of the times"),
        (runs("field"), np.nan, "finite"),
    ],
)
def test_a_horizon_that_cannot_be_met_is_refused(data, horizon, words, machine):
    with pytest.raises(ValueError, match=words):
        fit_surrogate(data, 5, verbose=0, _machine=machine, horizon=horizon)


def test_plain_samples_that_are_steps_of_a_few_runs_get_a_warning(machine):
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 21)
    p, u = rng.uniform(1, 2, (6, 3)), growth(rng.uniform(0.1, 0.9, (6, SPACE.dim)), times)
    pairs = fem.Dataset(u[:, :-1].reshape(120, -1), u[:, 1:].reshape(120, -1), SPACE)
    assert "about 6 runs" in steps_warning(pairs.take(rng.permutation(120)))
    timed = fem.Dataset(np.c_[p.repeat(21, axis=0), np.tile(times, 6)], u.reshape(126, -1), None, SPACE)
    with pytest.warns(UserWarning, match="neighbouring steps.*--times"):
        fit_surrogate(timed, 2, verbose=0, _machine=machine)


def test_sweeps_and_random_samples_get_none():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 10)
    designs = [np.geomspace(1, 1e4, 100)[:, None], np.stack(np.meshgrid(grid, 10**grid), -1).reshape(100, 2)]
    designs += [rng.uniform(size=(100, d)) for d in (1, 2, 3, 8)] + [rng.uniform(size=(25, 2)).repeat(4, axis=0)]
    with warnings.catch_warnings(action="error"):
        for x in designs:
            assert steps_warning(fem.Dataset(x, np.ones((100, SPACE.dim)), None, SPACE)) is None
