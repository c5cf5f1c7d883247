"""The Kuramoto-Sivashinsky equation `u_t = -nu u_xxxx - u_xx - u u_x`, as a function of space and time.

Fourier modes in space; in time, the exponential Runge-Kutta scheme of Cox and Matthews (ETDRK4), which
treats the stiff linear terms exactly. It works in a frame that moves at the mean speed pi, where the
pattern changes slowly and long steps stay accurate.
"""

from functools import cached_property

import numpy as np
from scipy import fft, sparse

from fem.checks import positive
from fem.mesh import Mesh
from fem.problems._base import Problem, require_flat

_PERIOD = 100.0
_POINTS, _MODES = 256, 86  # squaring aliases onto none of the modes that are kept
_RESOLVED = 1e-4  # the amplitude that the highest modes must stay below
_CIRCLE = 16  # points for the means that give the scheme's weights
_STENCIL = 6  # time steps from which a node's time is interpolated


class KuramotoSivashinsky(Problem):
    """From `nu` to `u(x, t)` with `u_t = -nu u_xxxx - u_xx - u u_x` and period 100 in `x`.

    >>> fem.problems.KuramotoSivashinsky(fem.Mesh.grid(5, 5)).dataset(2)
    <Dataset: 2 samples, 1 parameters -> 25 dofs>

    At time 0, `u = pi + cos(2 pi x / 100) + 0.1 cos(4 pi x / 100)`. Inputs are uniform in [1, 3.5].

    Args:
        mesh: any mesh of points `(x, t)` with `t >= 0`.
        step: the time step.
    """

    _parameters = 1
    _block = 32

    def __init__(self, mesh: Mesh | None = None, step: float = 0.05) -> None:
        super().__init__(mesh)
        require_flat(self, 2)
        self.step = positive(step, "step")
        if self.mesh.points[:, 1].min() < -1e-9:
            raise ValueError("The mesh's second coordinate is time, which starts at 0. Shift the mesh.")

    @classmethod
    def default_mesh(cls, h: float = 2**0.5) -> Mesh:
        """A grid with `x` in [0, 100) and `t` in [0, 100], by default of 100 by 100 points."""
        side = max(2, round(2**0.5 * _PERIOD / positive(h, "h")))
        grid = Mesh.grid(side, side)
        return Mesh(grid.points * (_PERIOD * (1 - 1 / side), 100), grid.cells)

    @cached_property
    def _sampling(self) -> tuple[sparse.csc_array, sparse.csr_array]:
        """Matrices from the steps to the nodes' distinct times, and from the modes then to the nodes."""
        x, t = self.mesh.points.T
        times, time = np.unique(t / self.step, return_inverse=True)
        steps = np.maximum(times.astype(int) - _STENCIL // 2 + 1, 0)[:, None] + np.arange(_STENCIL)
        lagrange = np.ones(steps.shape)
        for i, j in np.argwhere(~np.eye(_STENCIL, dtype=bool)):
            lagrange[:, i] *= (times - steps[:, j]) / (i - j)
        waves = np.exp(-2j * np.pi / _PERIOD * np.outer(x - np.pi * t, np.arange(_MODES))).view(float) * 2 / _POINTS
        columns = time[:, None] * 2 * _MODES + np.arange(2 * _MODES)
        return _rows(lagrange, steps).tocsc(), _rows(waves, columns)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(1, 3.5, 1)

    def _solve_rows(self, nu: np.ndarray) -> np.ndarray:
        if nu.min() <= 0:
            raise ValueError(f"KuramotoSivashinsky needs a positive nu, but received {nu.min():g}.")
        k = 2 * np.pi / _PERIOD * np.arange(_MODES)
        dt = self.step
        linear = dt * (-nu * k**4 + k**2)
        whole, half, stage, first, middle, last = _coefficients(linear)
        derivative = -0.5j * k * dt

        def nonlinear(v: np.ndarray) -> np.ndarray:
            return derivative * fft.rfft(fft.irfft(v, _POINTS) ** 2)[:, :_MODES]

        v = np.zeros(linear.shape, complex)  # the modes of u(x + pi t, t) - pi
        v[:, 1:3] = _POINTS / 2, 0.1 * _POINTS / 2
        in_time, in_space = self._sampling
        modes = np.zeros((in_time.shape[0], *v.shape), complex)
        with np.errstate(over="ignore", invalid="ignore"):
            for start, end in zip(in_time.indptr[:-1], in_time.indptr[1:], strict=True):
                modes[in_time.indices[start:end]] += in_time.data[start:end, None, None] * v
                at_v = nonlinear(v)
                halfway = half * v
                a = halfway + stage * at_v
                at_a = nonlinear(a)
                at_b = nonlinear(halfway + stage * at_a)
                at_c = nonlinear(half * a + stage * (2 * at_b - at_v))
                v = whole * v + first * at_v + middle * (at_a + at_b) + last * at_c
        highest_modes = abs(modes[..., -4:]).max() / _POINTS
        if not highest_modes < _RESOLVED:
            raise RuntimeError(
                f"KuramotoSivashinsky did not converge: {_MODES} Fourier modes with step {dt:g} do not "
                f"resolve nu = {nu.min():g}. Use a larger nu or a smaller `step`."
            )
        return np.pi + (in_space @ modes.view(float).transpose(0, 2, 1).reshape(-1, len(nu))).T


def _rows(values: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((values.ravel(), columns.ravel(), np.arange(0, values.size + 1, values.shape[1])))


def _coefficients(linear: np.ndarray) -> list[np.ndarray]:
    """The scheme's weights. Means over a circle avoid the cancellation near 0 (Kassam and Trefethen)."""
    sums = np.zeros((4, *linear.shape), complex)
    for offset in np.exp(2j * np.pi * (np.arange(_CIRCLE) + 0.5) / _CIRCLE):
        z = linear + offset * np.where(abs(linear) < 0.5, 1, 0)
        e = np.exp(z)
        sums[0] += (np.exp(z / 2) - 1) / z
        sums[1] += (-4 - z + e * (4 - 3 * z + z**2)) / z**3
        sums[2] += 2 * (2 + z + e * (z - 2)) / z**3
        sums[3] += (-4 - 3 * z - z**2 + e * (4 - z)) / z**3
    return [np.exp(linear), np.exp(linear / 2), *sums.real / _CIRCLE]
