"""Oxygen in tissue fed by random vessels: `-alpha lap u + u = (1 - u) p`, with `-alpha du/dn = beta u`."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fem._seeds import generators
from fem._topology import simplices
from fem.checks import integer, positive
from fem.geometry import Disk
from fem.mesh import Mesh
from fem.problems._algebra import Assembler
from fem.problems._base import Problem
from fem.problems._cholesky import Cholesky

# These three are part of the problem's definition.
_VESSEL_RADIUS = 0.05
_WALL_LOSS = 0.01
_HYPOXIC = 0.1
_MOST_DRAWS = 1000  # a draw with no vessel has no solution, and is made again


class OxygenTransfer(Problem):
    """From vessels `phi` to the oxygen level `u`, with `-alpha lap u + u = (1 - u) p`, on any mesh.

    >>> fem.problems.OxygenTransfer(fem.Mesh.grid(20, 20)).dataset(2)
    <Dataset: 2 samples, 400 dofs -> 400 dofs>

    Here `p = phi / integral(phi)`, and `-alpha du/dn = 0.01 u` on the boundary. The vessels are the Voronoi
    edges of Poisson(`10 lambda`) uniform points, and `phi = max(0.05 - distance to them, 0) / 0.05^2`.

    Args:
        diffusion: `alpha`.
    """

    def __init__(self, mesh: Mesh | None = None, diffusion: float = 0.01) -> None:
        super().__init__(mesh)
        self.diffusion = positive(diffusion, "diffusion")

    @classmethod
    def default_mesh(cls, h: float = 0.033) -> Mesh:
        """The unit disk."""
        return Disk((0, 0), 1).mesh(h)

    @cached_property
    def _shares(self) -> np.ndarray:
        """The integral of each basis function."""
        return self._mass @ np.ones(self.output_space.dim)

    @cached_property
    def _tissue(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes as columns, the corners of simplices that tile the mesh, and their cumulative measure."""
        points = self.mesh.points
        cells = simplices(self.mesh.cell_type, self.mesh.cells)
        edges = points[cells[:, 1:]] - points[cells[:, :1]]
        measure = np.cumsum(np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))))
        return self.mesh.points.T.copy(), points[cells], measure / measure[-1]

    @cached_property
    def _system(self) -> tuple[Cholesky, np.ndarray, sparse.csr_array]:
        """The solver, the matrix entries that all samples share, and the map from `p` to the others."""
        space = self.output_space
        forms = Assembler(self.output_space, order=3)
        fixed = self.diffusion * space.stiffness_matrix + space.mass_matrix + _WALL_LOSS * space.boundary_mass_matrix()
        solver = Cholesky(forms.matrix(forms.entries(fixed)))
        return solver, forms.entries(fixed)[:, None], forms.mass() @ forms.rule.values

    def draw(self, rng: np.random.Generator, density: float | None = None) -> np.ndarray:
        """One network of vessels, at `lambda = density` or else at a `lambda` uniform in [1, 10]."""
        from fem.problems._kernels import voronoi_distance

        nodes, corners, measure = self._tissue
        density = rng.uniform(1, 10) if density is None else positive(density, "density")
        for _ in range(_MOST_DRAWS):
            cells = corners[np.searchsorted(measure, rng.uniform(size=rng.poisson(10 * density)))]
            seeds = np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(cells.shape[1]), len(cells)), cells)
            if len(seeds) > 1:
                phi = np.maximum(_VESSEL_RADIUS - voronoi_distance(nodes, seeds), 0) / _VESSEL_RADIUS**2
                if phi.any():
                    return phi
        raise ValueError(
            f"At density {density:.3g} no vessel comes within {_VESSEL_RADIUS} of a node. "
            "Raise the density, or refine the mesh."
        )

    def sample(self, n: int, seed: int = 0, density: float | None = None) -> np.ndarray:
        """`n` networks of vessels, a row each; all at `lambda = density` if that is given."""
        if density is None:
            return super().sample(n, seed)
        inputs = np.empty((integer(n, "n", 1), len(self.mesh.points)))
        for row, rng in zip(inputs, generators(seed, range(n)), strict=True):
            row[:] = self.draw(rng, density)
        return inputs

    def hypoxic_fraction(self, u: ArrayLike) -> np.ndarray:
        """`Q`, the share of the domain where `u < 0.1`, for one function or for each row."""
        u = np.asarray(u)
        if u.shape[-1:] != self._shares.shape:
            raise ValueError(f"Expected rows of {len(self._shares)} nodal values, but received {u.shape}.")
        if not np.isfinite(u).all():
            raise ValueError("The oxygen levels hold NaN or infinity. Check the model that made them.")
        return np.minimum(np.einsum("...n,n->...", u < _HYPOXIC, self._shares) / self._shares.sum(), 1)

    def _solve_rows(self, inputs: np.ndarray) -> np.ndarray:
        if inputs.min() < -1e-6 * inputs.max() or not inputs.any(1).all():
            raise ValueError("OxygenTransfer needs vessels: each input must be non-negative, and not all zero.")
        solver, fixed, uptake = self._system
        p = np.column_stack([phi / (phi * self._shares).sum() for phi in inputs])
        return solver.solve(self._mass @ p, fixed + uptake @ p).T
