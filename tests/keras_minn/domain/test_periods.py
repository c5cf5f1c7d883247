import numpy as np
import pytest

import fem
from keras_minn.domain.periods import find_periods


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
