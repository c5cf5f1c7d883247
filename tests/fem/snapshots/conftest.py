from types import SimpleNamespace

import numpy as np
import pytest

import fem


@pytest.fixture(scope="session")
def case():
    """Seven smooth samples on an uneven mesh of 108 points, as functions that can be evaluated anywhere."""
    grid, rng = fem.Mesh.grid(12, 9), np.random.default_rng(0)
    mesh = fem.Mesh(grid.points + rng.uniform(-0.015, 0.015, grid.points.shape), grid.cells)
    mu = rng.uniform(1, 2, (7, 3)).round(4)

    def at(points):
        x, y = points[:, 0], points[:, 1]
        return mu[:, :1] * np.sin(2 * x + y) + mu[:, 1:2] * np.cos(3 * y) + mu[:, 2:] * x * y

    u = at(mesh.points)
    return SimpleNamespace(
        mesh=mesh,
        mu=mu,
        at=at,
        u=u,
        vector=np.stack([u, 2 - at(mesh.points[:, ::-1])], axis=-1),
        order=rng.permutation(len(mesh.points)),
        points3=np.pad(mesh.points, ((0, 0), (0, 1))),
        centres=mesh.points[mesh.cells].mean(axis=1),
    )


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
