from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

from keras_minn.checkpoint import Checkpoint
from keras_minn.training.compact import CompactEngine
from keras_minn.training.descent import Descent
from keras_minn.training.line_search import wolfe
from keras_minn.training.objective import Objective


class Function(Objective):
    description = "a function"

    def __init__(self, function, start, parts=1):
        shapes = [SimpleNamespace(shape=p.shape, dtype=p.dtype.name) for p in np.array_split(start, parts)]
        super().__init__(shapes)
        self.function, self.start, self.calls = function, start, 0

    def __call__(self, weights, gradient):
        self.calls += 1
        loss, gradient[:] = self.function(weights.astype(float))
        return float(loss)

    def read(self):
        return self.start.copy()

    def predict(self, weights, x):
        raise NotImplementedError


def bowl(curvatures):
    return lambda w: (0.5 * np.sum(curvatures * (w - 1) ** 2), curvatures * (w - 1))


def descend(objective, iterations, engine="compact", history=20, balance=False):
    descent = Descent(objective, engine, history, balance)
    for _ in range(iterations):
        if descent.step():
            break
    return descent


@pytest.mark.parametrize("engine", ["compact", "tfp"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rosenbrock(engine, dtype):
    objective = Function(lambda w: (optimize.rosen(w), optimize.rosen_der(w)), np.zeros(10, dtype))
    np.testing.assert_allclose(descend(objective, 150, engine).weights, 1, atol=1e-4 if dtype == "float32" else 1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-3)])
def test_the_direction_is_the_two_loop_recursions_after_the_ring_wraps(dtype, tolerance):
    curvatures = np.random.default_rng(0).uniform(1, 100, 40_000)
    engine = CompactEngine(Function(bowl(curvatures), np.zeros(40_000, dtype)), 4)
    engine.restart(np.zeros(40_000, dtype), *bowl(curvatures)(np.zeros(40_000)))
    points = [engine.weights.astype(float)]
    for _ in range(7):
        assert engine.step()
        points.append(engine.weights.astype(float))
    steps, q, alphas = np.diff(points, axis=0)[-4:], bowl(curvatures)(points[-1])[1], []
    changes = steps * curvatures
    for s, y in zip(steps[::-1], changes[::-1], strict=True):
        alphas.append(s @ q / (s @ y))
        q = q - alphas[-1] * y
    q *= steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
    for s, y, alpha in zip(steps, changes, alphas[::-1], strict=True):
        q = q + s * (alpha - y @ q / (s @ y))
    engine._choose_direction()
    assert np.linalg.norm(engine.direction[:40_000] + q) < tolerance * np.linalg.norm(q)


@pytest.mark.parametrize("unit", [1e-18, 1, 1e18])
def test_float32_does_not_stall_in_any_unit_and_an_iteration_is_about_one_evaluation(unit):
    objective = Function(bowl(unit * np.geomspace(1, 1e3, 100_000)), np.zeros(100_000, "float32"))
    descent = descend(objective, 180)
    assert np.abs(descent.weights - 1).max() < 1e-3
    assert objective.calls < 1.15 * descent.iterations


@pytest.mark.parametrize("engine", ["compact", "tfp"])
def test_balancing_removes_a_mismatch_between_arrays(engine):
    curvatures = np.tile(np.geomspace(1, 10, 500), 3) * np.repeat([1, 1e3, 1e6], 500)
    errors = [
        np.abs(descend(Function(bowl(curvatures), np.zeros(1500), 3), 40, engine, balance=on).weights - 1).max()
        for on in (False, True)
    ]
    assert errors[1] < 1e-3 < 0.5 < errors[0]


@pytest.mark.parametrize("minimum", [1e-6, 0.3, 1, 500])
def test_the_line_search_meets_wolfes_conditions(minimum):
    steps = []

    def trial(step):
        steps.append(step)
        return ((step - minimum) ** 2, 2 * (step - minimum)) if step < 3 * minimum else (np.nan, np.nan)

    assert wolfe(trial, minimum**2, -2 * minimum, 0)
    assert steps[0] == 1 and 0.1 * minimum <= steps[-1] < 2 * minimum


def test_the_history_fits_a_memory_budget():
    objective = Function(bowl(1.0), np.zeros(8_000_000, "float32"))
    descent = Descent(objective, "compact", None, False)
    assert 3 < descent.history_size < 100
    assert descent.engine.stored.nbytes <= 1.001 * (2 << 30)


@pytest.mark.parametrize(("balance", "calls"), [(False, 1), (True, 4)])
def test_a_start_costs_one_evaluation_and_one_for_each_balanced_array(balance, calls):
    objective = Function(bowl(np.arange(1.0, 10)), np.zeros(9), 3)
    Descent(objective, "compact", 5, balance)
    assert objective.calls == calls


def test_the_tfp_engine_resumes_exactly(tmp_path):
    objective = Function(bowl(np.geomspace(1, 1e3, 30)), np.zeros(30, "float32"), 3)
    whole, checkpoint = descend(objective, 14, "tfp", 3, balance=True), Checkpoint(tmp_path / "c", {})
    checkpoint.save(whole.state())
    resumed = Descent(objective, "tfp", None, True, checkpoint.load())
    for descent in [whole, resumed] * 5:
        assert descent.step() is None
    np.testing.assert_array_equal(resumed.weights, whole.weights)
