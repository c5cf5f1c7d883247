"""Lagrange and bubble elements, numbered and assembled by sfepy."""

from typing import Any

import numpy as np
from scipy import sparse

from fem._cells import CELLS
from fem.assembly._import import quiet_sfepy
from fem.assembly.basis import Basis, scatter
from fem.checks import frozen
from fem.mesh import Mesh

_CHUNK = 4_000_000  # quadrature points times local dofs that are assembled at once
_MOST_CELLS = 50_000  # sfepy takes about 3 kB for each, and the process does not give all of it back


def basis(mesh: Mesh, degree: int, bubble: bool) -> Basis:
    cell = CELLS[mesh.cell_type]
    with quiet_sfepy():
        field = _field(mesh.cell_type, mesh.points / _unit(mesh), mesh.cells, degree, bubble)
    polynomials = field.poly_space
    cell_dofs = np.array(field.econn, dtype=np.int64)
    reference = np.array(polynomials.node_coors)
    nodes = np.empty((field.n_nod, cell.dim))
    nodes[cell_dofs] = cell.values(reference) @ mesh.points[mesh.cells]

    def at(xi: np.ndarray, diff: int) -> np.ndarray:
        if not len(xi):
            return np.zeros((0, cell.dim, len(reference)))
        with quiet_sfepy():
            return polynomials.eval_basis(np.array(xi, order="C"), diff=diff, suppress_errors=True)

    return Basis(frozen(nodes), cell_dofs, reference, lambda xi: at(xi, 0)[:, 0], lambda xi: at(xi, 1))


def matrix(kind: str, mesh: Mesh, degree: int, bubble: bool, cell_dofs: np.ndarray) -> sparse.csr_array:
    """Assemble a few cells at a time: sfepy holds every gradient at every quadrature point."""
    cell = CELLS[mesh.cell_type]
    derivatives = 1 if kind == "stiffness" else 0  # of each of the form's two functions
    # Our own rule, since sfepy's default is too low for the bubble, which has degree dim + 1.
    highest = cell.dim + 1 if bubble else degree
    order = 2 * max(highest - derivatives, 0) if cell.is_simplex else 2 * highest + cell.dim - 1
    xi, weights = cell.rule(order)
    width = cell_dofs.shape[1]
    unit = _unit(mesh)
    blocks = np.empty((len(mesh.cells), width, width))
    step = min(_CHUNK // (len(xi) * width), _MOST_CELLS)
    with quiet_sfepy():
        from sfepy.discrete import FieldVariable, Integral
        from sfepy.terms import Term

        integral = Integral("i", order=order, coors=xi, weights=weights, bounds=(0.0, 1.0))
        for start in range(0, len(mesh.cells), step):
            used, cells = np.unique(mesh.cells[start : start + step], return_inverse=True)
            points = (mesh.points[used] - mesh.points[used[0]]) / unit
            field = _field(mesh.cell_type, points, cells.reshape(-1, len(cell.vertices)), degree, bubble)
            u = FieldVariable("u", "unknown", field)
            v = FieldVariable("v", "test", field, primary_var_name="u")
            form = {"mass": "dw_dot(v, u)", "stiffness": "dw_laplace(v, u)"}[kind]
            term = Term.new(form, integral, field.region, v=v, u=u)
            term.setup()
            values = term.evaluate(mode="weak", diff_var="u", standalone=False)[0]
            blocks[start : start + step] = values.reshape(-1, width, width)
    blocks *= unit ** (cell.dim - 2 * derivatives)
    return scatter(blocks, cell_dofs)


def _unit(mesh: Mesh) -> float:
    """A length that makes the smallest cell about 1: sfepy rejects measures below an absolute limit."""
    return float(2.0 ** np.floor(np.log2(mesh.cell_measures.min()) / mesh.dim))


def _field(cell_type: str, points: np.ndarray, cells: np.ndarray, degree: int, bubble: bool) -> Any:
    """sfepy's scalar field on these cells."""
    from sfepy.discrete import fem

    mesh = fem.Mesh.from_data(
        "mesh",
        points,
        None,
        [cells.astype(np.int32)],
        [np.zeros(len(cells), np.int32)],
        [f"{CELLS[cell_type].dim}_{cells.shape[1]}"],
    )
    region = fem.FEDomain("domain", mesh).create_region("Omega", "all")
    return fem.Field.from_args("field", np.float64, 1, region, approx_order="1B" if bubble else degree)
