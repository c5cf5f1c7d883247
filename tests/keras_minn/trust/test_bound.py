import math
from fractions import Fraction

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fem
from keras_minn.trust import ErrorBound
from keras_minn.trust.bound import Calibration, conformal_rank

SPACE = fem.FESpace(fem.Mesh.interval(0, 4, 4))  # a constant's norm is twice its value


def draw(rng, n):
    """Errors and sizes with heavy tails, which depend on each other."""
    sizes = rng.lognormal(size=n)
    return np.sqrt(sizes) * np.abs(rng.standard_t(2, n)), sizes


@given(st.integers(1, 300), st.integers(1, 99))
def test_the_rank_is_that_of_exact_arithmetic(count, percent):
    share = Fraction(percent, 100)
    if (rank := math.ceil(share * (count + 1))) <= count:
        assert conformal_rank(count, percent / 100) == rank
    else:
        with pytest.raises(ValueError, match=f"at least {math.ceil(share / (1 - share))} test samples"):
            conformal_rank(count, percent / 100)


@given(st.integers(9, 40), st.sampled_from([0.5, 0.8, 0.9]), st.integers(0, 99))
def test_each_sample_left_out_in_turn_gives_the_exact_coverage(count, coverage, seed):
    errors, sizes = draw(np.random.default_rng(seed), count + 1)
    covered = [
        errors[k] <= Calibration(np.delete(errors, k), np.delete(sizes, k)).at_sizes(sizes[[k]], coverage)[0]
        for k in range(count + 1)
    ]
    assert sum(covered) == math.ceil(round(coverage * (count + 1), 6))


def test_the_coverage_of_one_calibration_follows_the_beta_law():
    rng = np.random.default_rng(0)
    errors, sizes = draw(rng, 4000)
    shares = [np.mean(errors <= Calibration(*draw(rng, 24)).at_sizes(sizes, 0.9)) for _ in range(300)]
    assert np.mean(shares) == pytest.approx(23 / 25, abs=0.012)
    assert stats.kstest(shares, stats.beta(23, 2).cdf).statistic < 0.1


def test_a_model_with_a_known_error():
    model = keras.Sequential([keras.Input((5,)), keras.layers.Identity()])
    x = np.ones((19, 5), "float32")
    bound = ErrorBound(model, fem.Dataset(x, x + np.arange(1, 20)[:, None], SPACE))
    np.testing.assert_allclose(bound(x[:2]), [2 * 18, 2 * 18])
    assert bound(x[0], coverage=0.5) == pytest.approx(2 * 10)
    small, zero, large, broken = bound(np.outer([0.5, 0, 2, np.nan], x[0]))
    assert 0 < zero < small < 36 < large < broken == np.inf
    for coverage, message in ((0.99, "at least 99 test samples, but there are 19"), (90, "between 0 and 1")):
        with pytest.raises(ValueError, match=message):
            bound(x, coverage)
    with pytest.raises(ValueError, match=r"shape \(samples, 5\)"):
        bound(np.ones((2, 4)))
    with pytest.raises(ValueError, match="kind that it was trained on"):
        ErrorBound(model, fem.Dataset(x, x[:, :3], None, fem.FESpace(fem.Mesh.interval(0, 1, 2))))


def test_a_diverged_prediction_counts_as_an_infinite_error():
    truth = np.ones((9, 5))
    (output,) = fem.Dataset(truth, truth, SPACE).output_parts
    calibration = Calibration.of(output, np.r_[1.5 * truth[1:], np.nan * truth[:1]])
    assert calibration.bound(output, truth[0], 0.8) < calibration.bound(output, truth[0], 0.9) == np.inf
