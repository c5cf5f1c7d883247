from functools import partial

import numpy as np
import pytest

import fem
from keras_minn.report.scores import mean_error, relative_l2, ridge_error

SPACE = fem.FESpace(fem.Mesh.interval(0, 1, 20))
X = SPACE.nodes[:, 0]


def test_errors_match_their_integrals():
    truth = np.ones((1, SPACE.dim))
    assert relative_l2(SPACE, 2 * truth, 2 * truth + X) == pytest.approx(np.sqrt(1 / 3) / 2)
    train, test = fem.Dataset(np.zeros((3, 1)), np.array([[1], [3], [4]]) * truth, None, SPACE).split(2)
    assert mean_error(train, test, partial(relative_l2, SPACE)) == pytest.approx(0.5)


def test_the_penalty_suits_the_data():
    rng = np.random.default_rng(0)
    p = rng.normal(size=(30, 2))
    linear = fem.Dataset(np.c_[p * [1e-9, 1e9], np.ones(30)], 9 + p[:, :1] * X + p[:, 1:], None, SPACE)
    assert ridge_error(*linear.split(25)) < 1e-8
    # As many samples as inputs, and no relation: plain least squares would be far worse than the mean.
    train, test = fem.Dataset(rng.normal(size=(70, 21)), 9 + rng.normal(size=(70, 21)), SPACE).split(22)
    assert ridge_error(train, test) < 1.1 * mean_error(train, test, partial(relative_l2, SPACE))


def test_ridge_weighs_fields_and_parameters_of_any_unit_and_takes_any_error():
    rng = np.random.default_rng(0)
    f, g, p = rng.normal(size=(90, 21)), rng.normal(size=(90, 21)), rng.normal(size=(90, 1))
    y = 9 + f + g + p * X
    train, test = fem.Dataset([1e9 * f, 1e-9 * g, 1e-20 * p], y, [SPACE, SPACE, None], SPACE).split(80)
    assert ridge_error(train, test) < 1e-8
    shifted = fem.Dataset(test.inputs, test.outputs + 3, None, SPACE)
    assert ridge_error(train, shifted, error=lambda a, b: np.abs(a - b).max(axis=1)) == pytest.approx(3)


def test_the_shortcuts_for_large_data_change_little(monkeypatch):
    rng = np.random.default_rng(0)
    space = fem.FESpace(fem.Mesh.interval(0, 1, 199))
    x = rng.normal(size=(450, 200)) / np.arange(1, 201) ** 2 @ rng.normal(size=(200, 200))
    train, test = fem.Dataset(x, 5 + x + 0.1 * x**2, space).split(400)
    exact = ridge_error(train, test)
    for name, value in {"_MOST_SAMPLES": 380, "_MOST_HELD": 15, "_MOST_RANK": 100, "_SKETCH": 60}.items():
        monkeypatch.setattr(f"keras_minn.report.scores.{name}", value)
    assert ridge_error(train, test) == pytest.approx(exact, 0.05)
