"""Margins, calibrated on errors of a known law and tried on others."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from keras_minn.trust.margin import Margin

# From the predictions' sizes to the standard deviations of their errors, and the sizes themselves.
LAWS = {
    "relative over decades": (lambda sizes: 0.01 * sizes, lambda rng, n: 10 ** rng.uniform(-3, 3, n)),
    "absolute through zero": (np.ones_like, lambda rng, n: np.abs(rng.normal(size=n))),
    "both": (lambda sizes: 1 + sizes, lambda rng, n: rng.lognormal(size=n)),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("count", [9, 30])
def test_small_and_large_predictions_are_covered_as_often_as_asked(law, count):
    rng, (deviation_of, draw), covered, widths = np.random.default_rng(0), LAWS[law], [], []
    new, new_doubts = np.sort(draw(rng, 90)), rng.lognormal(size=90)
    for _ in range(300):
        sizes, doubts = draw(rng, count), rng.lognormal(size=count)
        errors = np.abs(rng.normal(size=count)) * deviation_of(sizes) * doubts
        in_deviations = Margin.of(errors, sizes, doubts).at(new, new_doubts, 0.9) / (deviation_of(new) * new_doubts)
        covered.append(2 * stats.norm.cdf(in_deviations) - 1)
        widths.append(in_deviations / stats.norm.ppf(0.95))
    assert 0.88 < np.mean(covered) < 0.94
    for third in np.split(np.arange(90), 3):
        assert np.mean(covered, axis=0)[third].mean() > 0.84
        assert np.median(widths, axis=0)[third].mean() < (2 if count == 9 else 1.4)


@given(st.sampled_from([1e-30, 1e-3, 1e20]), st.integers(0, 99))
def test_a_margin_has_the_unit_of_the_output(unit, seed):
    errors, sizes, doubts = np.random.default_rng(seed).lognormal(size=(3, 12))
    plain = Margin.of(errors, sizes, doubts).at(sizes, doubts, 0.8)
    np.testing.assert_allclose(
        Margin.of(unit * errors, unit * sizes, doubts).at(unit * sizes, doubts, 0.8), unit * plain
    )


def test_exact_vanishing_and_diverged_predictions():
    ones, zeros = np.ones(10), np.zeros(10)
    assert Margin.of(zeros, ones, ones).at(ones[:2], np.array([1, np.inf]), 0.9).tolist() == [0, np.inf]
    assert Margin.of(ones, zeros, ones).at(zeros, ones, 0.9) == pytest.approx(1)
    diverged = Margin.of(np.r_[ones[1:], np.nan], ones, ones)
    assert diverged.at(ones, ones, 0.8) == pytest.approx(1) and np.isinf(diverged.at(ones, ones, 0.9)).all()
