"""A narrow pulse at a varying place: the textbook case that no small linear basis can follow."""

import numpy as np

from fem.checks import positive
from fem.mesh import Mesh
from fem.problems._base import Problem, require_flat


class Advection(Problem):
    """From `c` to `u(x) = exp(-(x - c)^2 / (2 s^2)) / sqrt(2 pi s^2)`, on any mesh of an interval.

    >>> fem.problems.Advection().dataset(2)
    <Dataset: 2 samples, 1 parameters -> 1,001 dofs>

    Inputs are uniform in the middle nine tenths of the interval.

    Args:
        width: the pulse's standard deviation `s`.
    """

    _parameters = 1
    _block = 256

    def __init__(self, mesh: Mesh | None = None, width: float = 0.005) -> None:
        super().__init__(mesh)
        require_flat(self, 1)
        self.width = positive(width, "width")

    @classmethod
    def default_mesh(cls, h: float = 0.001) -> Mesh:
        """The unit interval."""
        return Mesh.interval(0, 1, max(1, round(1 / positive(h, "h"))))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.mesh.points.min() + np.ptp(self.mesh.points) * rng.uniform(0.05, 0.95, 1)

    def _solve(self, c: np.ndarray) -> np.ndarray:
        x = self.output_space.nodes[:, 0]
        s = self.width
        return np.exp(-((x - c) ** 2) / (2 * s**2)) / np.sqrt(2 * np.pi * s**2)
