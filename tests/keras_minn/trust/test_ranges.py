import numpy as np
import pytest
from scipy.stats import qmc

import fem
from keras_minn.trust import Trust
from keras_minn.trust.guards import guards_of, unaffected

SOURCES = {
    "uniform": lambda rng, shape: rng.random(shape),
    "normal": lambda rng, shape: rng.normal(200, 15, shape),
    "triangular": lambda rng, shape: rng.triangular(0, 0.2, 1, shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
    "decades": lambda rng, shape: 10 ** rng.uniform(-9, -3, shape),
    "rounded": lambda rng, shape: rng.uniform(4, 10, shape).round(1),
    "integers": lambda rng, shape: rng.integers(2, 9, shape).astype(float),
}


def warned(runs, new):
    trust = Trust(None, None, guards_of(fem.Dataset(runs, {"y": np.ones(len(runs))}, None, {"y": None})))
    return ~unaffected(trust.findings(new), len(new))


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("count", "allowed"), [(12, 0.06), (30, 0.03), (100, 0.03)])
def test_new_inputs_from_the_same_source_are_seldom_warned_of(source, count, allowed):
    rng, draw = np.random.default_rng(0), SOURCES[source]
    assert np.mean([warned(draw(rng, (count, 4)), draw(rng, (300, 4))) for _ in range(12)]) < allowed


def test_after_30_random_runs_a_parameter_out_of_range_is_warned_of_and_its_ends_are_not():
    rng, new = np.random.default_rng(0), np.full((5, 4), 0.5)
    new[:, 1] = 0, 1, 1.4, 1.75, -0.75
    at_0, at_1, near, above, below = np.mean([warned(rng.random((30, 4)), new) for _ in range(60)], axis=0)
    assert max(at_0, at_1) < 0.05 and near > 0.6 and min(above, below) > 0.95


@pytest.mark.parametrize("scale", [lambda x: 4 + 6 * x, lambda x: 10 ** (6 * x)], ids=["linear", "logarithmic"])
def test_a_plan_shows_its_limits(scale):
    new = np.full((4, 3), 0.5)
    new[:, 0] = 0, 1, -0.1, 1.1
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 3)] * 3), axis=-1).reshape(-1, 3)
    for plan in (grid, *(qmc.LatinHypercube(3, seed=seed).random(30) for seed in range(5))):
        assert warned(scale(plan), scale(new)).tolist() == [False, False, True, True]
