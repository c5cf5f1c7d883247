"""Darcy flow, `-div(a grad u) = 1` with `u = 0` on the boundary, solved finely and seen coarsely."""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage, sparse

from fem._topology import simplices
from fem.checks import integer, positive
from fem.mesh import Mesh
from fem.problems._algebra import Assembler
from fem.problems._base import Problem, require_flat
from fem.problems._cholesky import Cholesky
from fem.space import FESpace


class Darcy(Problem):
    """From a permeability `a` to the solution of `-div(a grad u) = 1`, zero on the boundary of a plane mesh.

    >>> fem.problems.Darcy(fem.Mesh.grid(5, 5), resolution=9).dataset(2)
    <Dataset: 2 samples, 25 dofs -> 25 dofs>

    `a` is 12 where a Gaussian field of covariance `(-lap + 9)^-2` is positive, and 3 elsewhere. It is drawn
    and solved for on a refinement of the mesh, and a dataset holds both functions at the mesh's own
    vertices. So an output depends on detail that its input lacks: it is `solve(sample(n, seed, fine=True))`.
    Given values on the mesh itself, `solve` interpolates them.

    Args:
        resolution: the least number of points across the refined mesh.
    """

    def __init__(self, mesh: Mesh | None = None, resolution: int = 197) -> None:
        super().__init__(mesh)
        require_flat(self, 2)
        self.resolution = integer(resolution, "resolution", 3)

    @classmethod
    def default_mesh(cls, h: float = 2**0.5 / 28) -> Mesh:
        """A grid on the unit square, by default of 29 by 29 points."""
        side = max(1, round(2**0.5 / positive(h, "h"))) + 1
        return Mesh.grid(side, side)

    @cached_property
    def _refinement(self) -> tuple[Mesh, sparse.csr_array]:
        """The fine mesh, and the matrix that interpolates onto it."""
        spacing = np.ptp(self.mesh.points, axis=0).max() / (self.resolution - 1)
        return _refine(self.mesh, int(np.ceil(self.mesh.h / (2**0.5 * spacing) - 1e-9)))

    @cached_property
    def _system(self) -> tuple[Cholesky, sparse.csr_array, np.ndarray]:
        """The solver, the map from a permeability to its matrix's entries, and the load."""
        space = FESpace(self._refinement[0])
        forms = Assembler(space, order=1)
        stiffness = forms.stiffness() @ forms.rule.values
        stiffness.data[abs(stiffness.data) < 1e-10] = 0  # a right angle couples nothing, which saves fill
        inside = np.setdiff1d(np.arange(space.dim), space.boundary_dofs())
        # Obtuse and acute neighbours may cancel for a constant `a` alone, so the typical one varies.
        typical = forms.matrix(stiffness @ np.random.default_rng(0).uniform(1, 2, space.dim))
        return Cholesky(typical, inside), stiffness, forms.rule.values.T @ forms.rule.weights

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One permeability on the refined mesh, whose first vertices are the mesh's own."""
        points, size = self._refinement[0].points, self.resolution
        low = points.min(0)
        lengths = np.ptp(points, axis=0)
        k1, k2 = (np.pi * np.arange(size) / length for length in lengths)
        amplitudes = rng.standard_normal((size, size)) / (k1[:, None] ** 2 + k2**2 + 9)
        amplitudes[0, 0] = 0  # the benchmark's fields have no constant part
        field = fft.dctn(amplitudes, type=1, orthogonalize=True)
        field[[0, -1]] *= 2**0.5  # undo the orthogonal transform's half weight on the border
        field[:, [0, -1]] *= 2**0.5
        places = ((points - low) / lengths * (size - 1)).T
        return np.where(ndimage.map_coordinates(field, places, order=1, mode="nearest") > 0, 12.0, 3.0)

    def sample(self, n: int, seed: int = 0, fine: bool = False) -> np.ndarray:
        """`n` permeabilities, a row each: on the mesh, or the same ones on its refinement if `fine`."""
        draws = (self._draws(seed, range(i, i + 1)) for i in range(integer(n, "n", 1)))
        return np.vstack([draw if fine else self._inputs(draw) for draw in draws])

    def _inputs(self, draws: np.ndarray) -> np.ndarray:
        return draws[:, : len(self.mesh.points)].copy()

    def _widths(self) -> tuple[int, ...]:
        return self._refinement[1].shape[::-1]

    def _solve_rows(self, inputs: np.ndarray) -> np.ndarray:
        if inputs.min() <= 0:
            raise ValueError(f"Darcy needs a positive permeability, but received {inputs.min():g}.")
        solver, stiffness, load = self._system
        a = inputs.T if inputs.shape[1] == len(load) else self._refinement[1] @ inputs.T
        u = solver.solve(np.broadcast_to(load[:, None], a.shape), stiffness @ a)
        return u[: len(self.mesh.points)].T


def _refine(mesh: Mesh, k: int) -> tuple[Mesh, sparse.csr_array]:
    """The mesh with each edge cut in `k`, old vertices first, and the matrix that interpolates onto it."""
    points = mesh.points
    cells = simplices(mesh.cell_type, mesh.cells)
    lattice = [(i, j) for i in range(k + 1) for j in range(k + 1 - i)]
    place = {point: n for n, point in enumerate(lattice)}
    up = [(place[i, j], place[i + 1, j], place[i, j + 1]) for i, j in place if i + j < k]
    down = [(place[i + 1, j], place[i + 1, j + 1], place[i, j + 1]) for i, j in place if i + j < k - 1]
    shares = np.array([(k - i - j, i, j) for i, j in place])
    # A point is named by its parents and their shares, which neighbouring cells agree on.
    names = np.where(shares > 0, cells[:, None].astype(np.int64) * (k + 1) + shares, 0).reshape(-1, 3)
    names, point = np.unique(np.sort(names), axis=0, return_inverse=True)
    parents, parts = np.divmod(names, k + 1)
    starts = np.arange(0, names.size + 1, 3)
    weights = sparse.csr_array((parts.ravel() / k, parents.ravel(), starts), (len(names), len(points)))
    fine_cells = point.reshape(len(cells), -1)[:, up + down].reshape(-1, 3)
    return Mesh(weights @ points, fine_cells), weights
