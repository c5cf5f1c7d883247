import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_minn.numerics.curve import Curve
from keras_minn.numerics.small_ridge import SmallRidge


def by_least_squares(x, y, penalty):
    """The slopes and the offset, with the penalty as further rows."""
    width = x.shape[1]
    rows = np.block([[x, np.ones((len(x), 1))], [penalty**0.5 * np.eye(width), np.zeros((width, 1))]])
    solution = np.linalg.lstsq(rows, np.vstack([y, np.zeros((width, y.shape[1]))]))[0]
    return solution[:-1], solution[-1]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(3, 12), st.integers(1, 20), st.sampled_from([1e-6, 0.1, 1e4]))
def test_a_small_ridge_equals_refitting_without_each_sample(count, width, penalty):
    rng = np.random.default_rng([count, width])
    x, y = 3 + rng.normal(size=(count, width)), 5 + rng.normal(size=(count, 2))
    slopes, offset, residuals = SmallRidge(x, penalty).solve(y)
    expected = by_least_squares(x, y, penalty)
    np.testing.assert_allclose(slopes, expected[0], atol=1e-5)
    np.testing.assert_allclose(offset, expected[1], atol=1e-5)
    for k in range(count):
        slopes, offset = by_least_squares(np.delete(x, k, 0), np.delete(y, k, 0), penalty)
        np.testing.assert_allclose(residuals[k], y[k] - x[k] @ slopes - offset, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("width", [2, 9])
def test_inputs_that_never_vary_give_the_mean_of_the_others(width):
    residuals = SmallRidge(np.ones((3, width)), 1e-6).solve(np.array([[0.0], [3], [6]]))[2]
    np.testing.assert_allclose(residuals.ravel(), [-4.5, 0, 4.5], atol=1e-9)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(2, 9))
def test_a_curve_interpolates_and_its_inverse_undoes_it_everywhere(count):
    rng = np.random.default_rng(count)
    knots, values = rng.uniform(0.1, 1, (2, count)).cumsum(axis=1)
    curve = Curve(knots, values)
    within = rng.uniform(knots[0], knots[-1], 50)
    np.testing.assert_allclose(curve(within), np.interp(within, knots, values))
    anywhere = 20 * rng.normal(size=50)
    np.testing.assert_allclose(curve.inverse()(curve(anywhere)), anywhere, atol=1e-9)
    np.testing.assert_allclose(curve.slope_at(anywhere), (curve(anywhere + 1e-7) - curve(anywhere)) / 1e-7, rtol=1e-4)


@pytest.mark.parametrize("data", [np.zeros(50), np.arange(50) % 2.0])
def test_data_of_one_or_two_values_leave_nothing_to_bend(data):
    curve = Curve.identity(data)
    assert len(curve.knots) == 2 and not curve.variations()
