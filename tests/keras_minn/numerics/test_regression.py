import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.special import gamma, kv

from keras_minn.numerics.kernel import CORRELATIONS, correlation, kernel_sum
from keras_minn.numerics.kernel_search import Form, Search
from keras_minn.numerics.ridge import Ridge


@pytest.mark.parametrize("order", [3, 5, 9])
def test_the_matern_polynomials_are_the_bessel_functions(order):
    r, nu = np.linspace(0.1, 5, 20), order / 2
    np.testing.assert_allclose(correlation(f"matern {order}/2", r**2), 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r))


@pytest.mark.parametrize("product", [False, True])
@pytest.mark.parametrize("name", CORRELATIONS)
def test_the_kernels_error_is_that_of_refitting_without_each_sample(name, product):
    rng, form = np.random.default_rng(0), Form(name, product)
    x, norms = rng.uniform(-1, 1, (20, 2)), rng.uniform(1, 2, 20)
    y = np.sin(x @ rng.normal(size=(2, 3)))
    search, settings = Search(x, y, norms, np.c_[np.ones(2), np.eye(2)]), np.r_[rng.normal(0, 0.3, 6), -2, -5]
    errors = []
    for k, rest in enumerate(~np.eye(20, dtype=bool)):
        fitted, _ = search.kernel(form, settings).fit(x[rest], y[rest])
        errors.append(np.linalg.norm(kernel_sum(x[[k]], name, fitted) - y[k]) / norms[k])
    value, gradient = search.error(form, settings)
    assert math.exp(value) == pytest.approx(np.mean(errors))
    np.testing.assert_allclose(gradient, approx_fprime(settings, lambda s: search.error(form, s)[0], 1e-6), atol=1e-4)


def test_the_search_interpolates_an_analytic_function_far_beyond_single_precision():
    x = np.random.default_rng(0).uniform(-1, 1, (80, 1))
    y = np.exp(x) * np.cos(2 * x)
    search = Search(x[:40], y[:40], np.ones(40), np.ones((1, 1)))
    _, form, settings = search.best(lambda: False)
    fitted, _ = search.kernel(form, settings).fit(x[:40], y[:40])
    assert np.median(np.abs(kernel_sum(x[40:], form.name, fitted) - y[40:])) < 1e-7


@given(st.integers(4, 12), st.integers(1, 20), st.floats(1e-4, 1))
def test_ridge_solves_its_normal_equations_with_and_without_each_sample(count, width, penalty):
    rng = np.random.default_rng([count, width])
    x, y = rng.normal(size=(count, width)), rng.normal(size=(count, 2))
    ridge, absolute = Ridge(x, y), penalty * np.linalg.norm(x - x.mean(axis=0), 2) ** 2

    def solved(rows):
        a = np.c_[x[rows], np.ones(len(y[rows]))]
        return np.linalg.solve(a.T @ a + np.diag([absolute] * width + [0]), a.T @ y[rows])

    np.testing.assert_allclose(np.vstack(ridge.solve(penalty)), solved(slice(None)), atol=1e-7)
    residuals = [y[k] - np.r_[x[k], 1] @ solved(rest) for k, rest in enumerate(~np.eye(count, dtype=bool))]
    np.testing.assert_allclose(ridge.left_out(penalty), residuals, atol=1e-6)
