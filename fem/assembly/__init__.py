"""Bases and element matrices: sfepy's, and closed forms for linear simplices."""

from scipy import sparse

from fem._cells import CELLS
from fem.assembly import _import, _sfepy, linear
from fem.assembly.basis import Basis
from fem.mesh import Mesh

__all__ = ["Basis", "check_supported", "make_basis", "make_matrix"]


def _is_linear(mesh: Mesh, degree: int, bubble: bool) -> bool:
    return degree <= 1 and not bubble and CELLS[mesh.cell_type].is_simplex


def _is_embedded(mesh: Mesh) -> bool:
    return mesh.dim < mesh.points.shape[1]


def check_supported(mesh: Mesh, degree: int, bubble: bool) -> None:
    """Raise unless this space can be assembled here."""
    if degree > 3:
        raise ValueError(f"`degree` must be 0, 1, 2 or 3; received {degree}.")
    if bubble and (degree != 1 or mesh.cell_type not in ("triangle", "tetra")):
        raise ValueError(
            "The bubble element has degree 1 on triangles or tetrahedra; "
            f"received degree {degree} on {mesh.cell_type} cells."
        )
    if _is_linear(mesh, degree, bubble):
        return
    if _is_embedded(mesh):
        raise ValueError("A surface or curve has spaces of degree 0 and 1 only, with no bubble. Use degree=1.")
    element = f"degree {degree} with a bubble" if bubble else f"degree {degree}"
    _import.require(f"A space of {element} on {mesh.cell_type} cells")


def make_basis(mesh: Mesh, degree: int, bubble: bool) -> Basis:
    """The scalar basis. Dofs at cells or vertices need no numbering, so they never wait for sfepy."""
    return linear.basis(mesh, degree) if degree <= 1 and not bubble else _sfepy.basis(mesh, degree, bubble)


def make_matrix(kind: str, mesh: Mesh, basis: Basis, degree: int, bubble: bool) -> sparse.csr_array:
    """The scalar "mass" or "stiffness" matrix."""
    if kind == "stiffness" and degree == 0:
        return sparse.csr_array((len(mesh.cells), len(mesh.cells)))
    if _is_linear(mesh, degree, bubble):  # sfepy gives the same, but takes seconds to build its topology
        return linear.matrix(kind, mesh, degree)
    return _sfepy.matrix(kind, mesh, degree, bubble, basis.cell_dofs)
