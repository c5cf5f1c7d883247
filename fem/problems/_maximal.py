"""The Hardy-Littlewood maximal operator."""

from functools import cached_property

import numpy as np

from fem.geometry import Disk
from fem.mesh import Mesh
from fem.problems._base import Problem
from fem.random_fields import GaussianField


class MaximalOperator(Problem):
    """From `f` to the largest mean of `|f|` over balls around each point, on any mesh.

    >>> fem.problems.MaximalOperator(fem.Mesh.grid(5, 5)).dataset(2)
    <Dataset: 2 samples, 25 dofs -> 25 dofs>

    The balls have 50 equally spaced radii from `h` to 2, and count only where they lie in the domain.
    Inputs are Gaussian, with covariance `exp(-r^2)` and 100 modes.
    """

    _block = 32

    def __init__(self, mesh: Mesh | None = None) -> None:
        super().__init__(mesh)
        if self.mesh.h >= 2:
            raise ValueError(
                f"MaximalOperator takes radii from h to 2, but this mesh has h = {self.mesh.h:.3g}. "
                "Refine it, or scale it to about unit size."
            )

    @classmethod
    def default_mesh(cls, h: float = 0.033) -> Mesh:
        """The unit disk."""
        return Disk((0, 0), 1).mesh(h)

    @cached_property
    def _field(self) -> GaussianField:
        return GaussianField(self.output_space, lambda r: np.exp(-(r**2)), modes=100)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._field.draw(rng)

    def _solve_rows(self, inputs: np.ndarray) -> np.ndarray:
        from fem.problems._kernels import largest_means

        space = self.output_space
        shares = space.mass_matrix @ np.ones(space.dim)
        radii = np.linspace(self.mesh.h, 2, 50)
        return largest_means(space.nodes.T.copy(), shares, np.abs(inputs.T, order="C"), radii).T
