"""A Fisher-KPP front, `u_t - 0.1 lap u = 1000 u (1 - u)` with no flux, and the time at which it arrives.

Each backward Euler step iterates on the reaction, so one factorisation serves all steps and samples.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem.checks import positive
from fem.distance import Geodesic, Metric
from fem.geometry import Polygon
from fem.mesh import Mesh
from fem.problems._base import Problem
from fem.problems._cholesky import Cholesky
from fem.random_fields import GaussianField

_DIFFUSION = 0.1
_GROWTH = 1000.0
_RECOVERED = 0.9
_SWEEP_ERROR = 2e-4  # what a step's sweeps leave of the error of its first guess
_LONGEST = 1.0  # by then the smallest positive float has grown to 1


class BrainRecovery(Problem):
    """From `u(0)` to the time at which `u_t - 0.1 lap u = 1000 u (1 - u)` first reaches 0.9, on any mesh.

    >>> fem.problems.BrainRecovery(fem.Mesh.grid(5, 5)).dataset(2)
    <Dataset: 2 samples, 25 dofs -> 25 dofs>

    Inputs are `tanh(10 g + 5) / 2 + 1 / 2`, where `g` is Gaussian with covariance `exp(-100 d^2)` in the
    geodesic distance and 30 modes. The reaction sees `u` clipped to [0, 1], or undershoots would grow.

    Args:
        step: the time step, of which the outputs are multiples.
        metric: the distance `d`; by default `Geodesic(mesh)`.
    """

    metric: Metric | None = None

    def __init__(self, mesh: Mesh | None = None, step: float = 1e-4, metric: Metric | None = None) -> None:
        super().__init__(mesh)
        if metric is not None:  # the default is no setting, so that it keeps the key of its cached samples
            if not isinstance(metric, Metric):
                raise TypeError(f"`metric` must be a distance, such as fem.Geodesic(mesh); received {metric!r}.")
            self.metric = metric
        self.step = positive(step, "step")
        if step > 5e-4:
            raise ValueError(f"`step` must be at most 5e-4 to follow the growth, but received {step}.")

    @classmethod
    def default_mesh(cls, h: float = 0.0213) -> Mesh:
        """A folded arch, like a slice of cortex: nine lobes with narrow, bent clefts between them."""
        clefts = np.array([-60, -24, 10, 43, 74, 104, 136, 169, 203, 240])  # angles, in degrees
        floors = [0.58, 0.5, 0.62, 0.48, 0.6, 0.5, 0.62, 0.54]  # of the clefts, as shares of the radius
        polar: list[tuple[float, float]] = []
        for lobe in range(9):
            start = clefts[lobe]
            end = clefts[lobe + 1]
            bend = 5 * (-1) ** lobe
            polar += [(start + 2, 0.9), (start + 10, 1), (end - 10, 1), (end - 2, 0.9)]
            if lobe < len(floors):
                polar += [(end + bend - 2, 0.74), (end, floors[lobe]), (end + bend + 2, 0.74)]
        polar += [(246, 0.55), *((angle, 0.27) for angle in range(220, -41, -52)), (-66, 0.55)]
        degrees, radius = np.transpose(polar)
        x = radius * np.cos(np.radians(degrees))
        y = radius * np.sin(np.radians(degrees))
        return Polygon(np.column_stack([0.5 + 0.49 * x, 0.48 + 0.365 * y])).mesh(h)

    @cached_property
    def _field(self) -> GaussianField:
        metric = self.metric or Geodesic(self.mesh)
        return GaussianField(self.output_space, lambda d: np.exp(-100 * d**2), 30, metric)

    @cached_property
    def _system(self) -> tuple[Cholesky, tuple[Any, ...]]:
        space = self.output_space
        rule = self.output_space.quadrature(3)
        matrix = sparse.csr_array(space.mass_matrix + self.step * _DIFFUSION * space.stiffness_matrix)
        values = rule.values
        weights = self.step * _GROWTH * rule.weights
        return Cholesky(matrix), (values.indptr, values.indices.astype(np.uint32), values.data, weights)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return np.tanh(10 * self._field.draw(rng) + 5) / 2 + 0.5

    def _solve_rows(self, inputs: np.ndarray) -> np.ndarray:
        from fem.problems._kernels import logistic_load

        if inputs.min() < -1e-6 or inputs.max() > 1 + 1e-6:
            raise ValueError("BrainRecovery takes initial values between 0 and 1. Scale or clip the input.")
        implicit, rule = self._system
        # Each sweep multiplies the error by step * growth. A fixed number keeps samples independent.
        sweeps = int(np.ceil(np.log(_SWEEP_ERROR) / np.log(self.step * _GROWTH)))
        u = before = np.ascontiguousarray(inputs.T)
        tau = np.where(u >= _RECOVERED, 0.0, np.inf)
        for count in range(1, int(_LONGEST / self.step)):
            waiting = np.isinf(tau)
            if not waiting.any():
                return tau.T
            stored = self._mass @ u
            guess = 2 * u - before
            for _ in range(sweeps):
                guess = implicit.solve(stored + logistic_load(rule, guess.clip(0, 1)))
            u, before = guess, u
            tau[waiting & (u >= _RECOVERED)] = count * self.step
            stalled = waiting.any(0) & (~waiting | (u == before)).all(0)
            if stalled.any():
                break
        raise RuntimeError(
            f"BrainRecovery did not converge: some nodes never reach {_RECOVERED}. "
            "The input must be positive somewhere in each piece of the mesh."
        )
