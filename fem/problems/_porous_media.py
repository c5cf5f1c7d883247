"""The porous-media equation `-div(u^2 grad u) + u = f`, with no flux through the boundary.

Newton's method, damped, keeps a factorised Jacobian for as long as it shrinks the steps quickly.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from fem.geometry import Disk, Rectangle
from fem.mesh import Mesh
from fem.problems._algebra import Assembler, factorise
from fem.problems._base import Problem
from fem.random_fields import GaussianField

_MOST_STEPS = 200  # of Newton's method, so that a solve that stalls fails
_CONVERGED = 1e-10  # the last step's size, relative to the solution's
_MOST_HALVINGS = 20  # of a step with a fresh Jacobian. An old one is renewed instead.
_QUICK = 0.4  # a Jacobian is kept while each step is at most this share of the last


class PorousMedia(Problem):
    """From a source `f` to the solution of `-div(u^2 grad u) + u = f` with no flux, on any mesh.

    >>> fem.problems.PorousMedia(fem.Mesh.grid(5, 5)).dataset(2)
    <Dataset: 2 samples, 25 dofs -> 25 dofs>

    Inputs are `f = g^2`, where `g` is Gaussian with covariance `1 / (1 + r^2)` and 20 modes.
    """

    @classmethod
    def default_mesh(cls, h: float = 0.03) -> Mesh:
        """The unit disk with a square hole."""
        return (Disk((0, 0), 1) - Rectangle((-0.4, -0.4), (0.4, 0.4))).mesh(h)

    @cached_property
    def _field(self) -> GaussianField:
        return GaussianField(self.output_space, lambda r: 1 / (1 + r**2), modes=20)

    @cached_property
    def _forms(self) -> tuple[Assembler, np.ndarray, sparse.csr_array, list[sparse.csr_array]]:
        """The assembler, the mass matrix's entries, and the maps to those of diffusion and of transport by axis."""
        simplices = self.mesh.cells.shape[1] == self.mesh.dim + 1
        forms = Assembler(self.output_space, order=2 if simplices else 4)
        transport = [forms.form(gradient, forms.rule.values) for gradient in forms.rule.gradients]
        return forms, forms.entries(self._mass), forms.stiffness(), transport

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._field.draw(rng) ** 2

    def _residual(self, u: np.ndarray, f: np.ndarray) -> np.ndarray:
        forms, _, stiffness, _ = self._forms
        diffusion = forms.matrix(stiffness @ (forms.rule.values @ u) ** 2)
        return diffusion @ (u - u.mean()) + self._mass @ (u - f)  # a constant would only add rounding

    def _linearise(self, u: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function that applies the inverse of the Jacobian at `u`."""
        forms, mass, stiffness, transport = self._forms
        value = forms.rule.values @ u
        entries = mass + stiffness @ value**2
        for form, gradient in zip(transport, forms.rule.gradients, strict=True):
            entries += form @ (2 * value * (gradient @ u))
        return factorise(forms.matrix(entries)).solve

    def _solve(self, f: np.ndarray) -> np.ndarray:
        mass = self._mass
        u = np.full_like(f, (mass @ f).sum() / self.mesh.measure)  # the solution has the mean of f
        inverse = self._linearise(u)
        fresh = True
        step = inverse(self._residual(u, f))
        for _ in range(_MOST_STEPS):
            size = np.linalg.norm(step)
            if size <= _CONVERGED * np.linalg.norm(u):
                return u - step
            for damping in 0.5 ** np.arange(_MOST_HALVINGS if fresh else 1):
                following = inverse(self._residual(u - damping * step, f))
                if np.linalg.norm(following) < (1 - damping / 4) * size:
                    u = u - damping * step
                    break
            else:
                if fresh:
                    break
            fresh = bool(damping < 1 or not np.linalg.norm(following) < _QUICK * size)
            if fresh:
                inverse = self._linearise(u)
                following = inverse(self._residual(u, f))
            step = following
        raise RuntimeError(
            "PorousMedia did not converge: Newton's method stalled. Use a finer mesh, or a smoother source."
        )
