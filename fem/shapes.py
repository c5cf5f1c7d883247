"""Samples that each have their own mesh."""

import math
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem._cells import CELLS
from fem.assembly import linear
from fem.formats.rounding import is_rounding
from fem.mesh import Mesh
from fem.space import FESpace

_LEAST_MOVE = 1e-5  # of a mesh's extent: points that lie nearer than this to their places have not moved
_FEW_DIGITS = range(6, 10)  # from the fewest that programs print, to those of single precision
_NEARLY = 1e-5  # of the last printed place: what arithmetic in double precision leaves
_MASSES: WeakKeyDictionary[Mesh, dict[int, sparse.csr_array]] = WeakKeyDictionary()
_MEASURES: WeakKeyDictionary[Mesh, dict[str, float]] = WeakKeyDictionary()


def checked_meshes(meshes: Sequence[Mesh]) -> np.ndarray:
    """The meshes as an array of objects. They must all be of one kind."""
    if isinstance(meshes, Mesh) or not len(meshes) or not all(isinstance(mesh, Mesh) for mesh in meshes):
        raise TypeError("`meshes` must list a fem.Mesh for each sample.")
    for k, mesh in enumerate(meshes):
        if kind_of(mesh) != kind_of(meshes[0]):
            raise ValueError(f"Mesh {k} is {kind_of(mesh)}, but the first is {kind_of(meshes[0])}. Give one kind.")
    return _objects(meshes)


def kind_of(mesh: Mesh) -> str:
    """What a message calls such a mesh, as in "a surface in 3D"."""
    return f"a {('curve', 'surface', 'solid')[mesh.dim - 1]} in {mesh.points.shape[1]}D"


def have_same_cells(meshes: Sequence[Mesh] | np.ndarray) -> bool:
    """Whether they differ only in where their points lie. A cell that was turned lists its points in another order."""
    first = np.sort(meshes[0].cells, axis=1)
    return all(
        mesh.cells.shape == first.shape and np.array_equal(np.sort(mesh.cells, axis=1), first) for mesh in meshes
    )


def have_same_groups(meshes: Sequence[Mesh] | np.ndarray) -> bool:
    """Whether meshes with the same cells also have their named boundaries and regions on the same ones."""

    def groups(mesh: Mesh) -> list[dict[str, bytes]]:
        return [
            {name: np.unique(rows).tobytes() for name, rows in each.items()} for each in (mesh.boundaries, mesh.regions)
        ]

    first = groups(meshes[0])
    return all(groups(mesh) == first for mesh in meshes[1:])


def is_same_mesh(a: Mesh, b: Mesh, names: bool = False) -> bool:
    """Whether they are equal up to the digits that files keep, and in their `names` too if asked."""
    if a is b:
        return True
    if a.points.shape != b.points.shape or not _are_same_points(a.points, b.points):
        return False
    return have_same_cells([a, b]) and (not names or have_same_groups([a, b]))


def _are_same_points(a: np.ndarray, b: np.ndarray) -> bool:
    extent = np.ptp(a, axis=0).max()
    if is_rounding(np.abs(a - b).max(), _LEAST_MOVE, extent, a, b):
        return True
    return _is_rounded_copy(a, b) or _is_rounded_copy(b, a)


def _is_rounded_copy(copy: np.ndarray, points: np.ndarray) -> bool:
    """Whether `copy` is just what a file of few digits makes of the `points`. Far from zero that moves them visibly."""
    if np.array_equal(copy, points.astype(np.float32)):
        return True
    leading = 10.0 ** np.floor(np.log10(np.abs(np.where(points == 0, 1, points))))
    for digits in _FEW_DIGITS:
        last_place = leading / 10 ** (digits - 1)
        counts = copy / last_place
        is_printed = np.abs(counts - np.round(counts)).max() < _NEARLY
        if is_printed and np.abs(counts - points / last_place).max() < 0.5 + _NEARLY:
            return True
    return False


def check_own_mesh(data: Any, mesh: Any, subject: str = "This surrogate was", name: Any = "the given one") -> None:
    """Refuse a mesh that none of the fields of `data`, a dataset on one mesh, lies on."""
    own = [each.space.mesh for each in (*data.output_parts, *data.input_parts) if hasattr(each.space, "mesh")]
    if isinstance(mesh, Mesh) and any(is_same_mesh(each, mesh) for each in own):
        return
    if not own or not isinstance(mesh, Mesh):
        cause = "on one mesh, and received no fem.Mesh" if own else "on no mesh"
        raise ValueError(f"{subject} trained {cause}. Leave the mesh out.")
    size = _size_of(own[0])
    other = _size_of(mesh)
    if other == size:
        other = "as many, but moved or numbered otherwise"
    raise ValueError(
        f"{subject} trained on one mesh, of {size}, and predicts only on that; {name} has {other}. Leave the mesh "
        "out, or train on results whose meshes differ."
    )


def _size_of(mesh: Mesh) -> str:
    return f"{len(mesh.points):,} points and {len(mesh.cells):,} cells"


def group(mesh: Mesh, groups: Mapping[str, np.ndarray], name: str) -> np.ndarray | None:
    """One of the mesh's boundaries or regions, by its name or by the number that its file gives it."""
    if name in groups:
        return groups[name]
    for own_name, tag in mesh.source_tags.items():
        if tag == name and own_name in groups:
            return groups[own_name]
    return None


def space_on(space: Any, mesh: Mesh) -> Any:
    """The same kind of space on another mesh. Plain numbers have none."""
    if space is None or getattr(space, "mesh", None) is mesh:
        return space
    if not isinstance(space, FESpace) or space.degree > 1 or space.bubble:
        raise ValueError("Where shapes vary, a field lies on the vertices or the cells. Use a space of degree 1 or 0.")
    return FESpace(mesh, space.degree, space.components)


def scalar_mass(mesh: Mesh, degree: int) -> sparse.csr_array:
    """The mass matrix of one component, which is kept for as long as the mesh."""
    known = _MASSES.setdefault(mesh, {})
    if degree in known:
        return known[degree]
    if degree == 0 or CELLS[mesh.cell_type].is_simplex:
        known[degree] = linear.matrix("mass", mesh, degree)  # on a small mesh, ten times quicker than making a space
    else:
        known[degree] = FESpace(mesh, degree).mass_matrix
    return known[degree]


def stacked(rows: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """One array of numbers if the samples have one shape, and else an array of objects."""
    shapes = {np.shape(row) for row in rows}
    return np.stack(list(rows)) if len(shapes) == 1 else _objects(rows)


def measures(mesh: Mesh) -> dict[str, float]:
    """A few numbers that describe a shape, by name. All but the count of boundaries are lengths."""
    if mesh not in _MEASURES:  # they take longer to find than a prediction
        _MEASURES[mesh] = _new_measures(mesh)
    return dict(_MEASURES[mesh])


def _new_measures(mesh: Mesh) -> dict[str, float]:
    points = mesh.points
    corners = mesh.cells.shape[1]
    weights = np.bincount(mesh.cells.ravel(), np.repeat(mesh.cell_measures, corners)) / (corners * mesh.measure)
    centre = weights @ points
    spread = np.sqrt(weights @ (points - centre) ** 2)
    by_axis = {"least": points.min(0), "greatest": points.max(0), "mean": centre, "spread in": spread}
    found = {"size": mesh.measure ** (1 / mesh.dim)}
    for name, values in by_axis.items():
        for axis, value in zip("xyz", values, strict=False):
            found[f"{name} {axis}"] = float(value)
    found["number of separate boundaries"] = float(_count_boundaries(mesh))
    return found


def enclosed_measure(mesh: Mesh) -> float:
    """The volume inside a closed surface, or the area inside a closed plane curve. Any other mesh gives its own."""
    axes = mesh.points.shape[1]
    if mesh.dim != axes - 1 or len(mesh.boundary_facets):
        return mesh.measure
    cones = np.linalg.det((mesh.points - mesh.points.mean(axis=0))[mesh.cells])
    return abs(float(cones.sum())) / math.factorial(axes)


def with_points(mesh: Mesh, points: np.ndarray) -> Mesh:
    """The same cells and groups on other points."""
    return Mesh(points, mesh.cells, mesh.boundaries, cell_type=mesh.cell_type, regions=mesh.regions)


def _count_boundaries(mesh: Mesh) -> int:
    """The number of connected pieces of its boundary."""
    facets = mesh.boundary_facets
    first_corners = np.repeat(facets[:, 0], facets.shape[1])
    size = len(mesh.points)
    links = sparse.coo_array((np.ones(facets.size), (facets.ravel(), first_corners)), (size, size))
    _, pieces = connected_components(links, directed=False)
    return len(np.unique(pieces[facets]))


def _objects(items: Any) -> np.ndarray:
    return np.fromiter(items, object, len(items))
