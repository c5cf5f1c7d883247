"""The check for noise on a mesh so large that only some of its nodes are read."""

import numpy as np

import fem
from fem.snapshots import noise


def test_a_large_field_is_told_from_the_same_values_in_another_order():
    space = fem.FESpace(fem.Mesh.grid(240, 240))
    x, y = space.nodes.T
    rows = np.sin(np.arange(3, 9)[:, None] * x + 5 * y)
    pairs = np.random.default_rng(0).integers(space.dim, size=(2, 100_000))
    edges = space.mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).T
    near, far = (np.abs(rows[:, a] - rows[:, b]).mean() for a, b in (edges, pairs))
    np.testing.assert_allclose(noise.roughness(space, rows), near / far, rtol=0.1)
    assert not noise.is_noise(space, rows) and not noise.is_suspect(space, rows)
    assert noise.is_noise(space, rows[:, np.random.default_rng(0).permutation(space.dim)])
