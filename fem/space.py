"""Finite element spaces."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fem import _drawing, assembly
from fem._cells import CELLS
from fem._locate import Locator
from fem.assembly import integrals, operators
from fem.checks import coordinates, frozen, integer, real_array
from fem.mesh import Condition, Mesh, facets_where
from fem.nodes import NodeSet
from fem.norms import squared_norms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FESpace:
    """Piecewise polynomials on a mesh, each given by its values at the space's nodes.

    >>> V = fem.FESpace(fem.Mesh.grid(5, 5))
    >>> print(V.norm(V.interpolate(lambda x: x[:, 0])).round(4))  # the root of 1/3
    0.5774

    Args:
        mesh: a `Mesh`.
        degree: 0 (a dof per cell), 1 (a dof per vertex, in vertex order), 2 or 3.
        components: values per node. They are interleaved: dof `i * components + c`.
        bubble: add a node inside each triangle or tetrahedron of a degree 1 space.

    A function is a `(dim,)` array, and several are `(samples, dim)`. Matrices are assembled on first
    use; each access returns a copy, which the caller may change.
    """

    def __init__(self, mesh: Mesh, degree: int = 1, components: int = 1, bubble: bool = False) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"`mesh` must be a fem.Mesh; received {type(mesh).__name__}. "
                "Make one with Mesh.read(path), shape.mesh(h) or Mesh(points, cells)."
            )
        self._mesh = mesh
        self._bubble = bool(bubble)
        self._degree = integer(degree, "degree", 0)
        self._components = integer(components, "components", 1)
        assembly.check_supported(mesh, self._degree, self._bubble)

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @property
    def degree(self) -> int:
        return self._degree

    @property
    def components(self) -> int:
        return self._components

    @property
    def bubble(self) -> bool:
        return self._bubble

    @property
    def dim(self) -> int:
        """The number of dofs."""
        return len(self._basis.nodes) * self.components

    @property
    def nodes(self) -> np.ndarray:
        """`(dim, d)` coordinates, a row per dof: each node is repeated for each component."""
        return self._basis.nodes if self.components == 1 else self._repeated_nodes

    @property
    def mass_matrix(self) -> sparse.csr_array:
        """The integrals of `u v`."""
        return self._expand(self._mass)

    @property
    def stiffness_matrix(self) -> sparse.csr_array:
        """The integrals of `grad u . grad v`, cell by cell: zero for degree 0."""
        return self._expand(self._stiffness)

    @property
    def gradient_matrix(self) -> sparse.csr_array:
        """From a function to the mean of its gradient in each cell, which for degree 1 on simplices is the gradient.

        The result lies in `FESpace(mesh, 0, components * d)`, where the derivative of component `c` along axis `a` is
        component `c * d + a`. On a surface the gradient is the tangential one.
        """
        return operators.gradient(self._mean_slopes(), self.components)

    @property
    def divergence_matrix(self) -> sparse.csr_array:
        """From a vector field to the mean of its divergence in each cell, a function of `FESpace(mesh, 0)`."""
        d = self.mesh.points.shape[1]
        if self.components != d:
            raise ValueError(
                f"A divergence needs a component for each of the {d} axes, but this space has {self.components}. "
                f"Use FESpace(mesh, components={d})."
            )
        return operators.divergence(self._mean_slopes())

    def integral_matrix(self, over: str | Condition | None = None) -> sparse.csr_array:
        """From a function to the integral of each component: over the mesh, a named region or a part of the boundary.

        A part of the boundary is a name, or a condition as in `Mesh.with_boundary`.
        """
        # The basis functions add up to one, so the column sums of a mass matrix are their integrals.
        if over is None:
            row = self._mass.sum(axis=0)
        elif self._is_region(over):
            rule = self._cell_rule()
            by_cell = operators.cell_sums(rule, len(self.mesh.cells)) @ rule.values
            row = by_cell[self.mesh.regions[str(over)]].sum(axis=0)
        else:
            row = integrals.facet_mass(self.mesh, self._basis, self._facets(over), self.degree).sum(axis=0)
        return self._expand(sparse.csr_array(row[None]))

    def evaluation_matrix(self, points: ArrayLike, *, tolerance: float = 0.1) -> sparse.csr_array:
        """From a function to its values at `(n, d)` points, components interleaved. `tolerance` is as in `evaluate`."""
        return self._expand(self._at_points(points, tolerance))

    def interpolation_matrix(self, target: FESpace, *, tolerance: float = 0.1) -> sparse.csr_array:
        """From a function to the one in `target` that equals it at the nodes there. The meshes may differ.

        `tolerance` is as in `evaluate`. Where a function of degree 0 jumps, a node takes the value of one side.
        """
        if not isinstance(target, FESpace):
            raise TypeError(
                f"`target` must be an FESpace; received {type(target).__name__}. For points, use evaluation_matrix."
            )
        if target.components != self.components:
            raise ValueError(
                f"This space has {self.components} components and `target` has {target.components}. Give it as many."
            )
        return self.evaluation_matrix(target._basis.nodes, tolerance=tolerance)

    def boundary_mass_matrix(self, name: str | Condition | None = None) -> sparse.csr_array:
        """The integrals of `u v` over the whole boundary, or over a part of it: a name, or a condition on points."""
        return self._expand(integrals.facet_mass(self.mesh, self._basis, self._facets(name), self.degree))

    def boundary_dofs(self, name: str | Condition | None = None) -> np.ndarray:
        """The sorted dofs with nodes on the whole boundary, or on a part; for degree 0, with a facet there.

        A part is a name, or a condition as in `Mesh.with_boundary`.
        """
        scalar = integrals.facet_dofs(self.mesh, self._basis, self._facets(name))
        return (scalar[:, None] * self.components + np.arange(self.components)).ravel()

    def quadrature(self, order: int) -> integrals.Quadrature:
        """A rule exact for polynomials of degree `order`, with the scalar basis at its points."""
        return integrals.quadrature(self.mesh, self._basis, integer(order, "order", 0))

    def norm(self, u: ArrayLike) -> Any:
        """The L2 norm: a number for one function, an array for several."""
        values = self._functions(u)
        return np.sqrt(squares_in(self, values.reshape(-1, self.dim)).reshape(values.shape[:-1]))

    def interpolate(self, f: Callable[[np.ndarray], ArrayLike]) -> np.ndarray:
        """The function that equals `f` at the nodes. `f` maps `(n, d)` to `(n,)` or `(n, components)`."""
        shape = (len(self._basis.nodes), self.components)
        values = real_array(f(self._basis.nodes.copy()), "The values of `f`")
        if self.components == 1 and values.shape == shape[:1]:
            values = values[:, None]
        if values.shape not in (shape, shape[1:], ()):
            raise ValueError(
                f"`f` must return shape {shape if self.components > 1 else shape[:1]} for points of shape "
                f"{self._basis.nodes.shape}; it returned {values.shape}. The first coordinate is x[:, 0]."
            )
        return np.full(shape, values, dtype=np.float64).ravel()

    def evaluate(self, u: ArrayLike, points: ArrayLike, *, tolerance: float = 0.1) -> np.ndarray:
        """Values at `(n, d)` points: `(n,)` or `(samples, n)`, and a last axis of components if several.

        Straight cells cut the corners of a curved shape, so a point within `tolerance` times a cell's
        diameter of that cell takes the value at its edge. A point farther out is an error.
        """
        columns, batch = self._columns(u)
        at_points = self._at_points(points, tolerance)
        values = (at_points @ columns).reshape(at_points.shape[0], *batch, self.components)
        values = np.moveaxis(values, 0, -2)
        return values[..., 0] if self.components == 1 else values

    def coarsen(self, k: float) -> NodeSet:
        """A subset of the nodes at about `k >= 1` times the local spacing, one for all components."""
        return self._node_set.coarsen(k)

    def plot(self, u: ArrayLike, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw one function and return the axes. `fem.plot.plot` lists the options."""
        values = real_array(u, "`u`")
        if values.shape not in ((self.dim,), (1, self.dim)):
            raise ValueError(f"A plot shows one function, of shape ({self.dim},); received {values.shape}.")
        by_node = values.reshape(-1, self.components)
        return _drawing.draw(self.mesh, self._basis, self.degree, self.bubble, by_node, ax, **style)

    @cached_property
    def _basis(self) -> assembly.Basis:
        return assembly.make_basis(self.mesh, self.degree, self.bubble)

    @cached_property
    def _repeated_nodes(self) -> np.ndarray:
        return frozen(np.repeat(self._basis.nodes, self.components, axis=0))

    @cached_property
    def _mass(self) -> sparse.csr_array:
        return assembly.make_matrix("mass", self.mesh, self._basis, self.degree, self.bubble)

    @cached_property
    def _node_shares(self) -> np.ndarray:
        diagonal = self._mass.diagonal()
        return frozen(diagonal / diagonal.sum())

    @cached_property
    def _stiffness(self) -> sparse.csr_array:
        return assembly.make_matrix("stiffness", self.mesh, self._basis, self.degree, self.bubble)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh)

    @cached_property
    def _node_set(self) -> NodeSet:
        mesh, dofs, d = self.mesh, self._basis.cell_dofs, self.mesh.dim
        # The edge of a regular cell with the mean measure of the cells around each node.
        regular = math.sqrt((d + 1) / 2**d) / math.factorial(d) if CELLS[mesh.cell_type].is_simplex else 1
        around = np.bincount(dofs.ravel(), np.repeat(mesh.cell_measures, dofs.shape[1]))
        edges = (around / np.bincount(dofs.ravel()) / regular) ** (1 / d)
        cells_per_vertex = {"triangle": 2, "tetra": 6}.get(mesh.cell_type, 1)
        nodes_per_vertex = self.degree**d
        if self.bubble or self.degree == 0:
            nodes_per_vertex += cells_per_vertex
        return NodeSet(self._basis.nodes, edges / nodes_per_vertex ** (1 / d))

    def _expand(self, scalar: sparse.csr_array) -> sparse.csr_array:
        """A new matrix that applies `scalar` to each component."""
        if self.components == 1:
            return scalar.copy()
        return sparse.csr_array(sparse.kron(scalar, sparse.eye_array(self.components), format="csr"))

    def _functions(self, u: ArrayLike) -> np.ndarray:
        values = real_array(u, "`u`")
        if values.shape[-1:] != (self.dim,):
            raise ValueError(
                f"`u` must have shape ({self.dim},) or (samples, {self.dim}) in this space; received {values.shape}."
            )
        return values

    def _columns(self, u: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        """Functions as a column for each sample and component, and the shape of their batch."""
        values = self._functions(u)
        batch = values.shape[:-1]
        size = len(self._basis.nodes)
        columns = np.moveaxis(values.reshape(*batch, size, self.components), -2, 0)
        return np.ascontiguousarray(columns, dtype=np.float64).reshape(size, -1), batch

    def _at_points(self, points: ArrayLike, tolerance: float) -> sparse.csr_array:
        """The scalar basis at the points, a row for each."""
        d = self.mesh.points.shape[1]
        given = real_array(points, "`points`")
        where = coordinates(np.atleast_1d(given) if d == 1 else np.atleast_2d(given), "`points`")
        if where.shape[1] != d:
            raise ValueError(f"`points` must have shape (n, {d}) on this mesh; received {given.shape}.")
        if not 0 <= tolerance < math.inf:
            raise ValueError(f"`tolerance` must be finite and not negative; received {tolerance!r}.")
        cells, xi = self._locator(where, tolerance)
        return self._basis.rows(self._basis.values(xi), self._basis.cell_dofs[cells])

    def _cell_rule(self) -> integrals.Quadrature:
        """A rule that integrates each basis function exactly."""
        return self.quadrature(self.mesh.dim + 1 if self.bubble else self.degree)

    def _mean_slopes(self) -> list[sparse.csr_array]:
        return operators.mean_slopes(self._cell_rule(), self.mesh.cell_measures)

    def _is_region(self, part: str | Condition) -> bool:
        """Whether a part of the mesh is a region, and not a part of its boundary."""
        if callable(part):
            return False
        regions = self.mesh.regions
        boundaries = self.mesh.boundaries
        if part in regions and part in boundaries:
            raise ValueError(f"{part!r} names both a region and a boundary. Give one of them another name.")
        if part not in regions and part not in boundaries:
            raise ValueError(f"The mesh has no region or boundary named {part!r}; it has {[*regions, *boundaries]}.")
        return part in regions

    def _facets(self, name: str | Condition | None) -> np.ndarray:
        if name is None:
            return self.mesh.boundary_facets
        if callable(name):
            return facets_where(self.mesh, name)
        if name not in self.mesh.boundaries:
            raise ValueError(f"The mesh has no boundary named {name!r}; it has {list(self.mesh.boundaries)}.")
        return self.mesh.boundaries[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return FESpace, (self.mesh, self.degree, self.components, self.bubble)

    def __repr__(self) -> str:
        element = f"degree={self.degree}, components={self.components}, bubble={self.bubble}"
        return f"FESpace({self.mesh!r}, {element})"


def squares_in(space: FESpace, rows: np.ndarray) -> np.ndarray:
    """The squared L2 norm of each row."""
    return squared_norms(space._mass, rows, space.components)


def node_shares(space: FESpace) -> np.ndarray:
    """Each node's share of the mesh's measure: the mass matrix's diagonal, which unlike its row sums is positive."""
    return space._node_shares
