"""A family of weighted distances to part of the boundary."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from fem.geometry import Disk
from fem.mesh import Mesh
from fem.problems._base import Problem, require_flat


class DistanceFamily(Problem):
    """From `(m1, m2, m3)` to `u(x) = exp(x1 m2) min |y - (x1, m3 x2)|`, on any plane mesh.

    >>> fem.problems.DistanceFamily(fem.Mesh.grid(5, 5)).dataset(2)
    <Dataset: 2 samples, 3 parameters -> 25 dofs>

    The minimum is over the boundary vertices `y` with `y2 > m1`, or the highest one if there is none.
    Inputs are uniform in [0, 1] x [-1, 1] x [1, 2].
    """

    _parameters = 3

    def __init__(self, mesh: Mesh | None = None) -> None:
        super().__init__(mesh)
        require_flat(self, 2)

    @classmethod
    def default_mesh(cls, h: float = 0.02) -> Mesh:
        """The unit disk with a round bite out of its left side."""
        return (Disk((0, 0), 1) - Disk((-0.75, 0), 0.7)).mesh(h)

    @cached_property
    def _boundary(self) -> np.ndarray:
        return self.output_space.nodes[self.output_space.boundary_dofs()]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform((0, -1, 1), (1, 1, 2))

    def _solve(self, m: np.ndarray) -> np.ndarray:
        x = self.output_space.nodes
        height = self._boundary[:, 1]
        y = self._boundary[(height > m[0]) | (height == height.max())]
        return np.exp(x[:, 0] * m[1]) * cKDTree(y).query(x * (1, m[2]))[0]
