"""Samples that each have their own mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem._cells import CELLS
from fem.assembly import linear
from fem.mesh import Mesh
from fem.norms import squared_norms
from fem.output import Output
from fem.space import FESpace

_MASSES: WeakKeyDictionary[Mesh, dict[int, sparse.csr_array]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class FieldOnShapes(Output):
    """Sample `k` lies on `meshes[k]`, and is measured there. `space` is that of the first.

    Rows that differ in length are held in an array of objects.
    """

    meshes: Any = ()

    @property
    def dim(self) -> int:
        return self.space.dim

    def take(self, rows: Any) -> Self:
        meshes = self.meshes[rows]
        space = space_on(self.space, meshes[0]) if len(meshes) else self.space
        return replace(self, space=space, values=stacked(self.values[rows]), meshes=meshes)

    def squares(self, values: np.ndarray) -> np.ndarray:
        components, pairs = self.space.components, zip(self.meshes, values, strict=True)
        masses = ((scalar_mass(mesh, self.space.degree), row.reshape(-1, components).T) for mesh, row in pairs)
        return np.array([[squared_norms(*each).sum()] for each in masses])

    def missed(self, predictions: np.ndarray) -> np.ndarray:
        return self.squares(stacked([a.astype(np.float64) - b for a, b in zip(self.values, predictions, strict=True)]))


def checked_meshes(meshes: Sequence[Mesh]) -> np.ndarray:
    """As an array of objects."""
    if isinstance(meshes, Mesh) or not len(meshes) or not all(isinstance(mesh, Mesh) for mesh in meshes):
        raise TypeError("`meshes` must list a fem.Mesh for each sample.")
    for k, mesh in enumerate(meshes):
        if kind_of(mesh) != kind_of(meshes[0]):
            raise ValueError(f"Mesh {k} is {kind_of(mesh)}, but the first is {kind_of(meshes[0])}. Give one kind.")
    return _objects(meshes)


def kind_of(mesh: Mesh) -> str:
    return f"a {('curve', 'surface', 'solid')[mesh.dim - 1]} in {mesh.points.shape[1]}D"


def have_same_cells(meshes: Sequence[Mesh]) -> bool:
    """Whether they differ only in where their points lie. A cell that was turned lists its points in another order."""
    first = np.sort(meshes[0].cells, axis=1)
    return all(
        mesh.cells.shape == first.shape and np.array_equal(np.sort(mesh.cells, axis=1), first) for mesh in meshes
    )


def space_on(space: Any, mesh: Mesh) -> Any:
    """The same kind of space on another mesh. Plain numbers have none."""
    if space is None or getattr(space, "mesh", None) is mesh:
        return space
    if not isinstance(space, FESpace) or space.degree > 1 or space.bubble:
        raise ValueError("Where shapes vary, a field lies on the vertices or the cells. Use a space of degree 1 or 0.")
    return FESpace(mesh, space.degree, space.components)


def scalar_mass(mesh: Mesh, degree: int) -> sparse.csr_array:
    """Kept for as long as the mesh. A closed form, where there is one, is ten times quicker on a small mesh."""
    known, closed = _MASSES.setdefault(mesh, {}), not degree or CELLS[mesh.cell_type].is_simplex
    if degree not in known:
        known[degree] = linear.matrix("mass", mesh, degree) if closed else FESpace(mesh, degree).mass_matrix
    return known[degree]


def stacked(rows: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """A 2D array if the rows have one length, and else an array of objects."""
    return np.stack(list(rows)) if len({len(row) for row in rows}) == 1 else _objects(rows)


def measures(mesh: Mesh) -> dict[str, float]:
    """A few numbers that describe a shape, by name. All but the count of boundaries are lengths."""
    points, axes, corners = mesh.points, "xyz"[: mesh.points.shape[1]], mesh.cells.shape[1]
    weights = np.bincount(mesh.cells.ravel(), np.repeat(mesh.cell_measures, corners)) / (corners * mesh.measure)
    centre = weights @ points
    spread, found = np.sqrt(weights @ (points - centre) ** 2), {"size": mesh.measure ** (1 / mesh.dim)}
    for name, values in {
        "least": points.min(0),
        "greatest": points.max(0),
        "mean": centre,
        "spread in": spread,
    }.items():
        found |= {f"{name} {axis}": float(value) for axis, value in zip(axes, values, strict=True)}
    facets = mesh.boundary_facets
    links = np.ones(facets.size), (facets.ravel(), np.repeat(facets[:, 0], facets.shape[1]))
    pieces = connected_components(sparse.coo_array(links, (len(points),) * 2), directed=False)[1]
    return found | {"number of separate boundaries": float(len(np.unique(pieces[facets])))}


def _objects(items: Any) -> np.ndarray:
    return np.fromiter(items, object, len(items))
