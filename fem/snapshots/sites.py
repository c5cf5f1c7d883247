"""The places at which a user's file gives values, and the nodes of the mesh that they are."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from fem.checks import coordinates
from fem.formats import frames
from fem.mesh import Mesh

MOST_COMPONENTS = 9  # a tensor in 3D
_CONSTANT = 1e-6  # of the mesh's `h`: a coordinate that varies less is no dimension
_SAME_POINT = 0.01  # of the width of the thinnest cell
_DIGITS = 4  # of a coordinate in a message, counted from the size of the mesh
_INSIDE = 0.75  # of the diameter of a vertex's cells: a node within them is nearer than that to some vertex


@dataclass(frozen=True, eq=False)
class Sites:
    """`count` places, of which `sites[i]` is the vertex (degree 1) or cell (degree 0) `nodes[i]`.

    Copies of a point share a vertex, and the pieces of a split cell share a site. The sites `between` are no
    vertices but lie in the mesh, as second-order nodes do.
    """

    count: int
    degree: int
    sites: np.ndarray
    nodes: np.ndarray
    between: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    points: np.ndarray | None = None  # if the order came from coordinates
    repeats: np.ndarray | None = None  # (count, components) rows of coordinates that are listed once a component
    moved: bool = False  # matched by cells, since the coordinates differ


def degrees(on_cells: bool | None) -> tuple[int, ...]:
    """The degrees that values may have, the likelier first: 1 at the vertices, and 0 on the cells."""
    if on_cells is None:
        return 1, 0
    return (0,) if on_cells else (1,)


def of_mesh(mesh: Mesh, degree: int) -> Sites:
    """The vertices or cells of the mesh itself."""
    index = np.arange(len(mesh.points if degree else mesh.cells))
    return Sites(len(index), degree, index, index)


def of_source(mesh: Mesh, degree: int) -> Sites:
    """The points or cells of the mesh's file."""
    if not degree:
        return Sites(mesh.source_cell_count, 0, mesh.source_cells, np.arange(len(mesh.cells)))
    vertex = mesh.vertex_of_source
    used = np.zeros(mesh.source_size, bool)
    if (vertex < 0).any():
        used[frames.connectivity(mesh.source_blocks)] = True
    sites = np.flatnonzero(vertex >= 0)
    return Sites(mesh.source_size, 1, sites, vertex[sites], np.flatnonzero(used & (vertex < 0)))


def of_polytopes(mesh: Mesh) -> list[Sites]:
    """The cells of the mesh's file before reading cut its polygons and polyhedra, if it has any."""
    if (ids := mesh.source_ids.cells) is None:
        return []
    whole = np.cumsum(np.diff(ids[: mesh.source_cell_count], prepend=ids[0]) != 0)
    sites = Sites(int(whole[-1]) + 1, 0, whole[mesh.source_cells], np.arange(len(mesh.cells)))
    return [sites] if sites.count < len(whole) else []


def _of_dofs(mesh: Mesh, points: np.ndarray) -> Sites:
    """The dofs at `points`. A vector space lists each place once for each component, in their order."""
    _, first, group, counts = np.unique(points, axis=0, return_index=True, return_inverse=True, return_counts=True)
    if not 1 < counts.min() == counts.max() <= MOST_COMPONENTS:
        return locate(mesh, points)
    repeats = np.argsort(first[group.ravel()], kind="stable").reshape(len(first), -1)
    return replace(locate(mesh, points[repeats[:, 0]]), repeats=repeats)


def locate(mesh: Mesh, given: np.ndarray, on_cells: bool | None = None, cells: np.ndarray | None = None) -> Sites:
    """The sites at the `given` points: the mesh's vertices, or else the centres of its cells."""
    points = _in_space_of(mesh, given)
    errors = []
    for degree in degrees(on_cells):
        try:
            return _at_vertices(mesh, points) if degree else _at_cells(mesh, points)
        except ValueError as error:
            errors.append(error)
    if cells is not None and np.array_equal(cells, frames.connectivity(mesh.source_blocks)):
        source = of_source(mesh, degrees(on_cells)[0])
        if source.count == len(points):
            return replace(source, moved=True)
    raise errors[0]


def _in_space_of(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Files of plane meshes often carry a constant third coordinate."""
    d = mesh.points.shape[1]
    missing = np.broadcast_to(mesh.points[0, points.shape[1] :], (len(points), max(0, d - points.shape[1])))
    if not (np.ptp(points[:, d:], axis=0) <= _CONSTANT * mesh.h).all():
        raise ValueError(f"their points fill {points.shape[1]} dimensions, and the mesh has {d}")
    return np.hstack([points[:, :d], missing]).astype(np.float64)


def _at_vertices(mesh: Mesh, points: np.ndarray) -> Sites:
    if _in_order(mesh.source_points, points, mesh.source_indices, mesh):
        return replace(of_source(mesh, 1), points=points)
    if _in_order(mesh.points, points, slice(None), mesh):
        return replace(of_mesh(mesh, 1), points=points)
    sites, nodes, distances, closest = _match(mesh.points, points, "vertex")
    reach = np.zeros(len(mesh.points))
    np.maximum.at(reach, mesh.cells, mesh.cell_diameters[:, None])
    inside = distances <= _INSIDE * reach[closest]
    inside[sites] = False
    return Sites(len(points), 1, sites, nodes, np.flatnonzero(inside), points)


def _at_cells(mesh: Mesh, points: np.ndarray) -> Sites:
    wanted, cell_of = np.unique(mesh.source_cells, return_inverse=True)  # a file may list a cell twice
    try:
        targets = frames.centres(mesh.source_points, mesh.source_blocks)[wanted]
        site_of = frames.nearest(targets, points)[0][cell_of]
    except ValueError:
        site_of = np.array([-1])
    if (site_of < 0).any():
        for polytopes in of_polytopes(mesh):
            site_of = _at_centroids(mesh, polytopes, points)
    if (site_of < 0).any():
        sites, nodes, *_ = _match(mesh.points[mesh.cells].mean(axis=1), points, "the centre of cell")
        return Sites(len(points), 0, sites, nodes, points=points)
    return Sites(len(points), 0, site_of, np.arange(len(mesh.cells)), points=points)


def _at_centroids(mesh: Mesh, polytopes: Sites, points: np.ndarray) -> np.ndarray:
    """For each cell the point at the centroid of the polytope that it was cut from, or -1."""
    _, member = np.unique(polytopes.sites, return_inverse=True)
    moments = mesh.points[mesh.cells].mean(axis=1) * mesh.cell_measures[:, None]
    sums = np.column_stack([np.bincount(member, axis) for axis in moments.T])
    centroids = sums / np.bincount(member, mesh.cell_measures)[:, None]
    return frames.nearest(centroids, points)[0][member]


def _in_order(known: np.ndarray, points: np.ndarray, used: np.ndarray | slice, mesh: Mesh) -> bool:
    """Whether the `used` ones of the points are the `known` ones, in the same order."""
    if known.shape != points.shape:
        return False
    width = mesh.cell_measures / mesh.cell_diameters ** (mesh.dim - 1)
    return bool((np.abs(known[used] - points[used]) <= _SAME_POINT * width.min()).all())


def _match(targets: np.ndarray, points: np.ndarray, what: str) -> tuple[np.ndarray, ...]:
    """Pairs of a point and the target that it lies on; and each point's nearest target, with its distance."""
    try:
        index, reach = frames.nearest(targets, points)
    except ValueError:  # its remedy would stand in the middle of the caller's sentence
        raise ValueError("some coordinates are missing or not finite") from None
    if (lost := np.flatnonzero(index < 0)).size:
        first = f"{what} {lost[0]} at {_place(targets[lost[0]], targets)}"
        raise ValueError(
            f"none of their {len(points):,} points lies on {first}, nor on {len(lost) - 1:,} more of the "
            f"{len(targets):,}; they span {_box(points)}, and the mesh {_box(targets)}"
        )
    distances, closest = scipy.spatial.cKDTree(targets).query(points)
    sites = np.flatnonzero(distances <= reach[closest])
    if (lost := np.setdiff1d(np.arange(len(targets)), closest[sites])).size:
        raise ValueError(
            f"the mesh has several points at {_place(targets[lost[0]], targets)}, which coordinates cannot tell apart"
        )
    return sites, closest[sites], distances, closest


def _place(point: np.ndarray, among: np.ndarray) -> str:
    """A point for a message, with enough digits to tell it from the others that it lies `among`."""
    extent = np.ptp(among, axis=0).max()
    distance = np.abs(point).max() / extent if extent > 0 else 1
    digits = _DIGITS + int(np.log10(max(distance, 1)))
    return f"({', '.join(f'{x:.{digits}g}' for x in point)})"


def _box(points: np.ndarray) -> str:
    return f"{_place(points.min(axis=0), points)} to {_place(points.max(axis=0), points)}"


def dof_sites(dofs: Sequence[tuple[np.ndarray, str]], meshes: Sequence[Mesh]) -> list[list[Sites]]:
    """For each mesh, the sites of those coordinates that lie on it."""
    found: list[list[Sites]] = [[] for _ in meshes]
    for values, role in dofs:
        errors = []
        for mesh, sites in zip(meshes, found, strict=True):
            axes = mesh.points.shape[1]
            flat = values.ndim == 1 and len(values) % axes == 0  # as older DOLFIN returns them
            points = coordinates(values.reshape(-1, axes) if flat else values, f"The {role}")
            try:
                sites.append(_of_dofs(mesh, points))
            except ValueError as error:
                errors.append(error)
        if len(errors) == len(meshes):
            raise ValueError(f"The {role} do not lie on the mesh: {errors[0]}. Give the mesh of the same computation.")
    return found
