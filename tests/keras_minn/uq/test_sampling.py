import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import keras_minn as minn
from keras_minn.uq import Estimate, monte_carlo


def normal(n, seed):
    return np.random.default_rng(seed).standard_normal((n, 3))


def first(u):
    return u[:, 0]


def test_matches_the_moments_of_a_lognormal():
    estimate = monte_carlo(normal, np.exp, first, 200_000, batch_size=30_000)
    assert estimate.mean == pytest.approx(np.exp(0.5), abs=4 * estimate.standard_error)
    assert estimate.standard_error == pytest.approx(np.sqrt((np.e - 1) * np.e / 200_000), rel=0.05)


@pytest.mark.parametrize("level", [0.8, 0.99])
def test_bands_cover_the_expectation_as_often_as_they_claim(level):
    # 20,000 independent studies of 6 samples, side by side. A normal band would cover 74% and 95%.
    def sampler(n, seed):
        return np.random.default_rng(seed).normal(2, 3, (n, 20_000))

    low, high = monte_carlo(sampler, np.asarray, np.asarray, 6, batch_size=2).band(level)
    spread = np.sqrt(level * (1 - level) / 20_000)
    assert np.mean((low < 2) & (high > 2)) == pytest.approx(level, abs=4 * spread)


@pytest.mark.parametrize("level", [0.8, 0.99])
@pytest.mark.parametrize(("slope", "noise"), [(1.02, 0), (0.7, 0.3), (-1, 0)])
def test_a_solver_makes_the_band_cover_a_biased_models_error(level, slope, noise):
    def sampler(n, seed):
        return np.random.default_rng(seed).normal(2, 3, (n, 20_000))

    def model(x):
        return slope * x + 9 + noise * np.sin(40 * x)

    alone = monte_carlo(sampler, model, np.asarray, 60, batch_size=4)
    both = monte_carlo(sampler, model, np.asarray, 60, batch_size=4, solver=np.asarray, solves=10)
    np.testing.assert_array_equal(both.values, alone.values)
    covered = [np.mean((low < 2) & (high > 2)) for low, high in (alone.band(level), both.band(level))]
    assert covered[0] == 0
    assert level - 4 * np.sqrt(level * (1 - level) / 20_000) < covered[1] < level + 0.6 * (1 - level)
    assert np.mean(both.standard_error**2) == pytest.approx(both.mean.var(), rel=0.05)


@given(st.integers(2, 40), st.integers(2, 40), st.integers(1, 30))
def test_the_solver_sees_inputs_of_its_own(samples, solves, batch_size):
    estimate = monte_carlo(
        normal, np.asarray, first, samples, batch_size=batch_size, solver=lambda x: 2 * x, solves=solves
    )
    assert len({*estimate.values, *estimate.corrections}) == samples + solves


@given(st.integers(2, 60), st.integers(1, 70))
def test_every_sample_is_drawn_once(samples, batch_size):
    estimate = monte_carlo(normal, np.asarray, first, samples, batch_size=batch_size)
    assert len(np.unique(estimate.values)) == len(estimate.values) == samples
    np.testing.assert_allclose(estimate.band(0.9), stats.ttest_1samp(estimate.values, 0).confidence_interval(0.9))


def test_draws_depend_on_the_seed_and_not_on_the_workers():
    def run(**options):
        def sampler(n, seed):
            return np.random.default_rng(seed).random((n, 1))

        estimate = monte_carlo(sampler, np.asarray, first, 25, batch_size=10, solver=np.exp, **options)
        return np.concatenate([estimate.values, estimate.corrections])

    np.testing.assert_array_equal(run(), run(jobs=2))
    assert not np.isin(run(), run(seed=1)).any()


def test_batches_are_not_kept():
    seen = []

    def model(x):
        assert sum(batch() is not None for batch in seen) <= 1
        seen.append(weakref.ref(x))
        return x

    monte_carlo(normal, model, first, 100, batch_size=10)
    assert len(seen) == 10


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="one row a sample"):
        monte_carlo(normal, np.asarray, np.mean, 10)
    with pytest.raises(ValueError, match="NaN or infinite at sample 3"):
        monte_carlo(normal, np.asarray, lambda u: np.where(np.arange(10) == 3, np.nan, 0), 10)
    with pytest.raises(ValueError, match="check the solver"):
        monte_carlo(normal, np.asarray, first, 10, solver=lambda x: x * np.nan)
    with pytest.raises(ValueError, match="the same outputs"):
        monte_carlo(normal, np.asarray, np.asarray, 10, solver=lambda x: x[:, :1])
    with pytest.raises(ValueError, match="samples must be"):
        monte_carlo(normal, np.asarray, first, 1)
    with pytest.raises(ValueError, match="level must"):
        Estimate(np.arange(3.0)).band(99)


def test_a_surrogate_with_named_outputs_is_sampled_and_corrected(fixtures):
    surrogate = minn.load(fixtures / "runs_folder_v2")  # its peak is exp(-rate * time)

    def rates(n, seed):
        return np.random.default_rng(seed).uniform(1.2, 1.8, (n, 1))

    def peak(outputs):
        return outputs["peak"][:, 0, 0]

    def at_the_end(x):
        return surrogate.predict(x, times=[1])

    def solver(x):
        return {"peak": np.exp(-x)[:, None]}

    exact = (np.exp(-1.2) - np.exp(-1.8)) / 0.6
    low, high = monte_carlo(rates, at_the_end, peak, 2000, solver=solver, solves=8).band()
    assert low < exact < high < low + 0.01
    assert monte_carlo(rates, surrogate, peak, 50).mean == pytest.approx(1, abs=2e-3)  # at time 0
    with pytest.raises(ValueError, match="choose among the named outputs"):
        monte_carlo(rates, surrogate, lambda outputs: outputs, 50)


@pytest.mark.parametrize("gain", [0.8, 0.95, 1.1])
def test_the_corrected_band_of_a_rare_event_covers_it(gain):
    limit = stats.norm.isf(0.01)
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(200):
        many, few = rng.standard_normal(5000), rng.standard_normal(100)
        low, high = Estimate(1.0 * (gain * many > limit), 1.0 * (few > limit) - (gain * few > limit)).band(0.99)
        covered.append(0 <= low <= 0.01 <= high < 0.2)
    assert np.mean(covered) >= 0.97
