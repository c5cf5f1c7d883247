"""Bases of degree 0 and 1, and their matrices in closed form on simplices, embedded ones included."""

import numpy as np
from scipy import sparse

from fem._cells import CELLS, inverses
from fem.assembly.basis import Basis, scatter
from fem.checks import frozen
from fem.mesh import Mesh


def basis(mesh: Mesh, degree: int) -> Basis:
    cell = CELLS[mesh.cell_type]
    if degree == 1:
        return Basis(mesh.points, mesh.cells, cell.vertices, cell.values, cell.gradients)
    return Basis(
        frozen(mesh.points[mesh.cells].mean(axis=1)),
        np.arange(len(mesh.cells))[:, None],
        cell.centre,
        lambda xi: np.ones((len(xi), 1)),
        lambda xi: np.zeros((len(xi), cell.dim, 1)),
    )


def matrix(kind: str, mesh: Mesh, degree: int) -> sparse.csr_array:
    """The scalar "mass" or "stiffness" matrix."""
    cell = CELLS[mesh.cell_type]
    measures = mesh.cell_measures[:, None, None]
    if degree == 0:
        entries = measures if kind == "mass" else np.zeros_like(measures)
        return scatter(entries, np.arange(len(mesh.cells))[:, None])
    if kind == "mass":
        return _mass(mesh)
    slopes = inverses(cell.jacobians(mesh.points[mesh.cells], cell.centre))[:, 0] @ cell.gradients(cell.centre)
    return scatter(measures * (slopes.swapaxes(1, 2) @ slopes), mesh.cells)


def _mass(mesh: Mesh) -> sparse.csr_array:
    """A simplex with `k` corners adds its measure over `k (k + 1)` to each pair of them, and twice that to each one."""
    count, k = mesh.cells.shape
    index = np.int32 if mesh.cells.size < 2**31 else np.int64
    starts = np.arange(0, mesh.cells.size + 1, k, dtype=index)
    roots = np.sqrt(mesh.cell_measures / (k * (k + 1))).repeat(k)
    by_cell = sparse.csr_array((roots, mesh.cells.astype(index).ravel(), starts), shape=(count, len(mesh.points)))
    mass = by_cell.T.tocsr() @ by_cell
    mass.sort_indices()
    mass.setdiag(2 * mass.diagonal())
    return mass
