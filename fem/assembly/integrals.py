"""Quadrature over a mesh's cells and facets, for any basis."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem import _topology
from fem._cells import CELLS, determinants, inverses
from fem.assembly.basis import Basis
from fem.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule over the whole mesh, its `q` points ordered cell by cell.

    The matrix of the form `c u v` is `values.T @ diags(weights * c) @ values`.
    """

    points: np.ndarray  # (q, d)
    weights: np.ndarray  # (q,)
    values: sparse.csr_array  # q by scalar dofs
    gradients: tuple[sparse.csr_array, ...]  # one such matrix for each of the d axes


def quadrature(mesh: Mesh, basis: Basis, order: int) -> Quadrature:
    cell = CELLS[mesh.cell_type]
    corners = mesh.points[mesh.cells]
    # The Jacobian of a quadrilateral or hexahedron is a polynomial too.
    xi, weights = cell.rule(order if cell.is_simplex else order + cell.dim - 1)
    jacobians = cell.jacobians(corners, xi)
    slopes = inverses(jacobians) @ basis.gradients(xi)
    dofs = np.repeat(basis.cell_dofs, len(xi), axis=0)
    points = (cell.values(xi) @ corners).reshape(len(dofs), -1)
    values = basis.rows(np.tile(basis.values(xi), (len(corners), 1)), dofs)
    gradients = tuple(basis.rows(slopes[:, :, axis], dofs) for axis in range(corners.shape[2]))
    return Quadrature(points, (determinants(jacobians) * weights).ravel(), values, gradients)


def facet_dofs(mesh: Mesh, basis: Basis, facets: np.ndarray) -> np.ndarray:
    """The sorted dofs whose basis functions do not vanish on `facets`."""
    found = [basis.cell_dofs[cells][:, _reach(mesh, basis, side)] for side, cells in facet_owners(mesh, facets)]
    return np.unique(np.concatenate([dofs.ravel() for dofs in found]))


def facet_mass(mesh: Mesh, basis: Basis, facets: np.ndarray, degree: int) -> sparse.csr_array:
    """The integrals of products of basis functions over `facets`."""
    cell = CELLS[mesh.cell_type]
    facet = CELLS[cell.facet_name]
    xi, weights = facet.rule(2 * degree if facet.is_simplex else 2 * degree + 1)  # one more for a quad's Jacobian
    total = sparse.csr_array((len(basis.nodes), len(basis.nodes)))
    for side, cells in facet_owners(mesh, facets):
        local = _reach(mesh, basis, side)
        values = basis.values(facet.values(xi) @ cell.vertices[side])[:, local]
        dofs = np.repeat(basis.cell_dofs[cells][:, local], len(xi), axis=0)
        trace = basis.rows(np.tile(values, (len(cells), 1)), dofs)
        measures = determinants(facet.jacobians(mesh.points[mesh.cells[cells][:, side]], xi)) * weights
        total = total + trace.T @ trace.multiply(measures.reshape(-1, 1))
    return sparse.csr_array(total)


def facet_owners(mesh: Mesh, facets: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each side of the reference cell, with the cells that have one of `facets` there."""
    cell = CELLS[mesh.cell_type]
    near = np.flatnonzero(np.isin(mesh.cells, facets).any(axis=1))
    found = np.unique(_topology.find(_topology.facets_of(cell, mesh.cells[near]), facets))
    cells, sides = np.divmod(found, len(cell.facets))
    for i, side in enumerate(cell.facets):
        yield list(side), near[cells[sides == i]]


def _reach(mesh: Mesh, basis: Basis, side: list[int]) -> np.ndarray:
    """Which of a cell's basis functions do not vanish on a side: those with nodes there, or the one of degree 0."""
    if len(basis.reference_nodes) == 1:
        return np.ones(1, bool)
    return CELLS[mesh.cell_type].values(basis.reference_nodes)[:, side].sum(axis=1) > 1 - 1e-9
