from types import SimpleNamespace

import numpy as np
import pytest
from keras_minn.surrogate.blend import blend
from keras_minn.surrogate.hourglass import build_hourglass
from keras_minn.surrogate.task import Task
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist

import fem
from keras_minn.domain.periods import find_periods
from keras_minn.surrogate.regression import Kernel, Linear, _matern

SPACE = fem.FESpace(fem.Mesh.interval(0, 1, 11))


@pytest.fixture
def task():
    rng = np.random.default_rng(0)
    p = rng.uniform(-1, 1, (40, 3))
    u = 2 + np.sin(3 * p[:, :1] + 4 * SPACE.nodes.T) + p[:, 1:2] + 0.05 * rng.normal(size=(40, 12))
    return Task(fem.Dataset(p, u, None, SPACE), 0, 100)


def test_validation_samples_shape_nothing_but_the_scores():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(40, 3)), 2 + rng.normal(size=(40, 12))
    first = Task(fem.Dataset(x, y, None, SPACE), 0, 100)
    x[first.rows[first.validation]] = y[first.rows[first.validation]] = 7
    second = Task(fem.Dataset(x, y, None, SPACE), 0, 100)
    np.testing.assert_array_equal(first.coefficients[: first.count], second.coefficients[: first.count])


def test_the_kernels_error_is_that_of_refitting_without_each_sample(task):
    kernel, n = Kernel(task, 0), task.count
    settings, c, z = np.array([0.1, 0.3, -0.2, -1, -2, -5]), task.coefficients[:n], kernel.z[:n]
    rates, linear, noise = kernel._unpack(settings)
    matrix = _matern(cdist(z * rates, z * rates)) + linear * z @ z.T + 1 + noise * np.eye(n)
    errors = []
    for i, rest in enumerate(~np.eye(n, dtype=bool)):
        prediction = matrix[i, rest] @ np.linalg.solve(matrix[rest][:, rest], c[rest])
        errors.append(np.linalg.norm(prediction - c[i]) / task.norms[i])
    value, gradient = kernel._leave_one_out(settings, c @ c.T)
    assert np.exp(value) == pytest.approx(np.mean(errors))
    numeric = approx_fprime(settings, lambda s: kernel._leave_one_out(s, c @ c.T)[0], 1e-6)
    np.testing.assert_allclose(gradient, numeric, atol=1e-4)


def test_the_kernel_finds_which_parameters_matter(task):
    kernel, linear = Kernel(task, 0), Linear(task, 0)
    for candidate in (kernel, linear):
        candidate.train(lambda: 0, 100, True)
    assert kernel.best["rates"][0] > 5 * kernel.best["rates"][2]
    assert kernel.error < 0.2 * linear.error


def test_the_blend_averages_independent_errors_and_drops_the_useless(task):
    truth = task.y[task.validation]
    noise = np.random.default_rng(0).normal(size=truth.shape)
    candidates = [SimpleNamespace(predictions=truth + error, heavy=True) for error in (noise, 5, -3 * noise)]
    np.testing.assert_array_equal(blend(task, candidates, most_heavy=1)[0], [1, 0, 0])
    weights, error = blend(task, candidates)
    np.testing.assert_allclose(weights, [0.75, 0, 0.25])
    assert error < 1e-6


@pytest.mark.parametrize(
    ("length", "shape", "expected"),
    [(1, np.cos, 1), (30 / 29, np.cos, 30 / 29), (1.6, np.cos, None), (2, np.sin, None)],
)
def test_periods_are_found_where_the_snapshots_wrap(length, shape, expected):
    rng, (x, y) = np.random.default_rng(0), fem.Mesh.grid(30, 8).points.T
    # The last case has fixed walls, which agree without being joined.
    phases = rng.uniform(0, 7, (20, 1)) if shape is np.cos else 0
    u = rng.normal(size=(20, 1)) * shape(2 * np.pi * x / length + phases) * (1 + 9 * y)
    assert find_periods(np.column_stack([x, y]), u[..., None]) == [pytest.approx(expected), None]


def hourglass(mesh, seed=0):
    x = np.random.default_rng(0).normal(size=(2, len(mesh.points)))
    return build_hourglass(fem.Dataset(x, x, fem.FESpace(mesh)), seed)


def test_the_hourglass_depends_on_the_seed_and_not_on_the_unit():
    mesh = fem.Mesh.grid(30, 30)
    weights = hourglass(mesh).get_weights()
    for ours, scaled in zip(weights, hourglass(fem.Mesh(1e-6 * mesh.points, mesh.cells)).get_weights(), strict=True):
        np.testing.assert_allclose(ours, scaled, atol=1e-5)
    assert not np.allclose(weights[0], hourglass(mesh, seed=1).get_weights()[0])


def test_a_graded_mesh_gets_an_hourglass_of_linear_size():
    mesh = fem.Mesh.grid(80, 80)
    assert hourglass(fem.Mesh(np.expm1(6 * mesh.points), mesh.cells)).count_params() < 300 * len(mesh.points)
