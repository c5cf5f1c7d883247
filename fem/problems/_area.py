"""The area operator: `u -> sqrt(1 + |grad u|^2)`."""

from functools import cached_property
from typing import Any

import numpy as np

from fem.geometry import Rectangle
from fem.mesh import Mesh
from fem.problems._base import Problem
from fem.random_fields import GaussianField


class AreaOperator(Problem):
    """From a surface's height `u` to its local area `sqrt(1 + |grad u|^2)`, on any mesh.

    >>> fem.problems.AreaOperator(fem.Mesh.grid(5, 5)).dataset(2)
    <Dataset: 2 samples, 25 dofs -> 25 dofs>

    Inputs are Gaussian, with covariance `exp(-r^2 / 2) / |domain|` and 100 modes. A vertex's output is
    the area-weighted mean over its cells.
    """

    @classmethod
    def default_mesh(cls, h: float = 0.045) -> Mesh:
        """A 4 by 3 rectangle with a notch in its top and one in its bottom."""
        notches = Rectangle((-0.75, 0.5), (0.75, 2)) | Rectangle((-0.75, -2), (0.75, -0.5))
        return (Rectangle((-2, -1.5), (2, 1.5)) - notches).mesh(h)

    @cached_property
    def _field(self) -> GaussianField:
        return GaussianField(self.output_space, lambda r: np.exp(-(r**2) / 2) / self.mesh.measure, modes=100)

    @cached_property
    def _operators(self) -> tuple[Any, Any]:
        rule = self.output_space.quadrature(1)
        shares = rule.values.T.multiply(rule.weights)
        return rule.gradients, shares.multiply(1 / (rule.values.T @ rule.weights)[:, None]).tocsr()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._field.draw(rng)

    def _solve(self, u: np.ndarray) -> np.ndarray:
        gradients, vertex_mean = self._operators
        return vertex_mean @ np.sqrt(1 + sum((gradient @ u) ** 2 for gradient in gradients))
