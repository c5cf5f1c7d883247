"""Steady Stokes flow, `-lap u + grad p = 0` and `div u = 0`, with P1-bubble velocity and P1 pressure.

Only the boundary values change from sample to sample, so one factorisation serves them all.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from fem.geometry import Polygon
from fem.mesh import Mesh
from fem.problems._base import Problem, require_flat
from fem.space import FESpace

_JET = 0.1  # the jet's half-width
_ON_WALL = 1e-6  # of the domain's extent
# Each leak's wall (1 at the top, 0 at the bottom), and its ends as shares of the domain's length.
_LEAKS = {"leak1": (1, 0.3, 0.4), "leak2": (1, 0.65, 0.75), "leak3": (0, 0.4, 0.5), "leak4": (0, 0.7, 0.8)}


class StokesChannels(Problem):
    """From `(y, a1, a2, a3, a4)` to the velocity in channels with a jet, four leaks and a free outlet.

    >>> fem.problems.StokesChannels(fem.Mesh.grid(21, 21)).dataset(2)
    <Dataset: 2 samples, 5 parameters -> 2,482 dofs>

    The jet `100 (0.01 - (x2 - y)^2)` enters at height `y`. Leak `i` has outward speed `a_i s (1 - s)`,
    with `s` from 0 to 1 along it. Other walls have no slip. Inputs are uniform: `a_i` in [0, 1], and `y`
    wherever the jet fits in the inlet.

    Args:
        mesh: plane triangles. Boundaries named `inlet`, `outlet` and `leak1` to `leak4` are used if it has
            them. Otherwise the inlet is its leftmost side, the outlet its rightmost, and two leaks each
            lie in its top and bottom walls.
    """

    _parameters = 5

    def __init__(self, mesh: Mesh | None = None) -> None:
        super().__init__(mesh)
        require_flat(self, 2)
        if self.mesh.cells.shape[1] != 3:
            raise ValueError("StokesChannels needs triangles for its bubble element. Mesh with triangles.")
        if np.ptp(self.mesh.points[self._side("inlet", np.min), 1]) < 2 * _JET:
            raise ValueError(f"The inlet must be at least {2 * _JET} high to hold the jet. Scale the mesh.")
        if not len(self._open):
            raise ValueError("The outlet has no vertex between its ends, so nothing can leave. Refine it.")
        self._leaks  # noqa: B018 - refuses a mesh with no place for them

    @classmethod
    def default_mesh(cls, h: float = 0.08) -> Mesh:
        """A chamber that feeds three channels side by side. The outer two leak; the middle one is open."""
        lower = [(0, 0), (3.75, 0), (3.75, 0.63), (0.9, 0.63), (0.9, 0.69), (4.3, 0.69)]
        return Polygon(lower + [(x, 2 - y) for x, y in reversed(lower)]).mesh(h)

    @cached_property
    def output_space(self) -> FESpace:
        """The velocity's space."""
        return FESpace(self.mesh, components=2, bubble=True)

    def _side(self, name: str, extreme: Callable[[np.ndarray], float]) -> np.ndarray:
        """The facets of a named boundary, or else those at an extreme of `x1`."""
        if name in self.mesh.boundaries:
            return self.mesh.boundaries[name]
        x = self.mesh.points[:, 0]
        facets = self.mesh.boundary_facets
        facets = facets[(abs(x[facets] - extreme(x)) <= _ON_WALL * np.ptp(x)).all(1)]
        if not len(facets):
            raise ValueError(f"The mesh has no upright side for an {name}. Name a boundary {name!r}.")
        return facets

    @cached_property
    def _open(self) -> np.ndarray:
        """The outlet's vertices, without the ends that it shares with walls."""
        return np.flatnonzero(np.bincount(self._side("outlet", np.max).ravel()) > 1)

    @cached_property
    def _leaks(self) -> np.ndarray:
        """`s (1 - s)` at the vertices of each leak, and zero at all others."""
        points = self.mesh.points
        boundary = np.unique(self.mesh.boundary_facets)
        x, y = ((points - points.min(0)) / np.ptp(points, axis=0)).T
        profiles = np.zeros((len(_LEAKS), len(points)))
        for profile, (name, (height, start, end)) in zip(profiles, _LEAKS.items(), strict=True):
            if name in self.mesh.boundaries:
                wall = np.unique(self.mesh.boundaries[name])
                along = points[wall, np.ptp(points[wall], axis=0).argmax()]
                s = (along - along.min()) / np.ptp(along)
            else:
                wall = boundary[abs(y[boundary] - height) <= _ON_WALL]
                s = (x[wall] - start) / (end - start)
            profile[wall] = np.maximum(s * (1 - s), 0)
            if profile.max() < 1e-9:
                raise ValueError(
                    f"The mesh has no vertex inside {name}. Refine it, or name a boundary {name!r} "
                    "of at least two edges."
                )
        return profiles

    @cached_property
    def _system(self) -> tuple[SuperLU, sparse.csr_array, np.ndarray, np.ndarray]:
        """The factors, the equations of the free unknowns, their indices, and the outward normal at each vertex."""
        velocity = self.output_space
        vertices = len(self.mesh.points)
        v = velocity.quadrature(3)
        q = FESpace(self.mesh).quadrature(3)
        div = sparse.kron(v.gradients[0], [[1, 0]], "csr") + sparse.kron(v.gradients[1], [[0, 1]], "csr")
        constraint = -q.values.T @ sparse.diags_array(q.weights) @ div
        matrix = sparse.csr_array(sparse.bmat([[velocity.stiffness_matrix, constraint.T], [constraint, None]]))
        walls = np.setdiff1d(self.mesh.boundary_facets, self._open)
        free = np.setdiff1d(np.arange(matrix.shape[0]), [2 * walls, 2 * walls + 1])
        # By the divergence theorem, the integral of a boundary function's gradient points outwards.
        normals = (div.T @ v.weights).reshape(-1, 2)[:vertices]
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        return splu(matrix[free][:, free].tocsc()), matrix[free], free, normals

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        heights = self.mesh.points[self._side("inlet", np.min), 1]
        return np.r_[rng.uniform(heights.min() + _JET, heights.max() - _JET), rng.uniform(size=4)]

    def _solve(self, input: np.ndarray) -> np.ndarray:
        factors, equations, free, normals = self._system
        inlet = np.unique(self._side("inlet", np.min))
        outflow = np.einsum("l,ln->n", input[1:], self._leaks)
        outflow[inlet] -= np.maximum(100 * (_JET**2 - (self.mesh.points[inlet, 1] - input[0]) ** 2), 0)
        state = np.zeros(equations.shape[1])
        state[: normals.size] = (outflow[:, None] * normals).ravel()
        state[free] -= factors.solve(equations @ state)
        return state[: self.output_space.dim]
