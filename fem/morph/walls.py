"""The walls of a mesh: all that a morph must put on its counterpart.

They are its boundary, the boundary of each named region, the rim of each named boundary, and the cells themselves if
it is a surface. Each facet of a wall has a normal, in which direction it is held. Corners and sharp edges need no list
of their own, since a vertex that is held in two directions can only lie where both walls meet.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem.mesh import Mesh
from fem.morph.simplices import facet_simplices, normals_of, rim_of, simplices_of, unit
from fem.shapes import group

_SMOOTH = np.cos(np.radians(50))  # facets that meet at a smaller angle are taken for one curved wall


@dataclass(frozen=True, eq=False)
class Piece:
    """A connected part of a wall. `wall` says in words which, as in "boundaries"."""

    wall: str
    facets: np.ndarray
    normals: np.ndarray


class Walls:
    """The walls of a mesh, with those of the named `boundaries` and `regions` that it has.

    Attributes:
        facets: of all pieces, as rows of vertices. One of a lower dimension repeats its last vertex.
        normals: of the facets.
        piece_of: each facet's place among the `pieces`.
        boxes: `(pieces, 2, axes)`, the low and the high corner of the box round each piece.
    """

    def __init__(self, mesh: Mesh, boundaries: Sequence[str] = (), regions: Sequence[str] = ()) -> None:
        self.mesh = mesh
        self.pieces = [piece for wall in _walls(mesh, boundaries, regions) for piece in _pieces(wall)]
        width = max(2, *(piece.facets.shape[1] for piece in self.pieces))
        self.facets = np.vstack([_padded(piece.facets, width) for piece in self.pieces])
        self.normals = np.vstack([piece.normals for piece in self.pieces])
        self.piece_of = np.repeat(np.arange(len(self.pieces)), [len(piece.facets) for piece in self.pieces])
        self.boxes = np.array([box_of(mesh.points[piece.facets.ravel()]) for piece in self.pieces])

    @cached_property
    def corner_normals(self) -> np.ndarray:
        """`(facets, corners, axes)`: the normals at the vertices, which jump only at sharp edges."""
        width = self.facets.shape[1]
        keys = (self.piece_of[:, None] * len(self.mesh.points) + self.facets).ravel()
        _, places = np.unique(keys, return_inverse=True)
        incidence = sparse.csr_array((np.ones(len(keys)), (np.arange(len(keys)), places)))
        own, other = (incidence @ incidence.T).nonzero()
        normals = np.repeat(self.normals, width, axis=0)
        is_smooth = np.einsum("ij,ij->i", normals[own], normals[other]) > _SMOOTH
        shares = sparse.csr_array((is_smooth * self._angles().ravel()[other], (own, other)))
        return unit(shares @ normals).reshape(len(self.facets), width, -1)

    def _angles(self) -> np.ndarray:
        """The angle of each facet at each corner. As weights, they make a normal depend little on the meshing."""
        if self.facets.shape[1] == 2:
            return np.ones(self.facets.shape)
        corners = self.mesh.points[self.facets]
        ahead = unit(np.roll(corners, 1, axis=1) - corners)
        behind = unit(np.roll(corners, -1, axis=1) - corners)
        angles = np.arccos(np.einsum("fkd,fkd->fk", ahead, behind).clip(-1, 1))
        is_triangle = self.facets[:, 1] != self.facets[:, 2]
        return np.where(is_triangle[:, None], angles, (1, 0.5, 0.5))


def box_of(points: np.ndarray) -> np.ndarray:
    return np.array([points.min(axis=0), points.max(axis=0)])


def _walls(mesh: Mesh, boundaries: Sequence[str], regions: Sequence[str]) -> Iterator[Piece]:
    points = mesh.points
    cells, parents = simplices_of(mesh)
    if mesh.dim < points.shape[1]:
        yield Piece("surfaces" if mesh.dim == 2 else "curves", cells, _outward_normals(points[cells]))
    yield Piece("boundaries", *rim_of(points, cells))
    for name in regions:
        chosen = group(mesh, mesh.regions, name)
        if chosen is not None and len(chosen):
            yield Piece(f"boundaries of the region {name!r}", *rim_of(points, cells[np.isin(parents, chosen)]))
    for name in boundaries:
        facets = group(mesh, mesh.boundaries, name)
        if facets is not None and len(facets) and mesh.dim > 1:
            yield Piece(f"ends of the boundary {name!r}", *rim_of(points, facet_simplices(facets)))


def _outward_normals(corners: np.ndarray) -> np.ndarray:
    """The normals of a surface, turned so that its file's choice of side does not matter."""
    normals = normals_of(corners)
    total = normals.sum(axis=0)
    is_sheet = np.linalg.norm(total) > np.linalg.norm(normals, axis=1).sum() / 2
    centres = corners.mean(axis=1)
    side = total[np.abs(total).argmax()] if is_sheet else np.vdot(normals, centres - centres.mean(axis=0))
    return unit(normals if side >= 0 else -normals)


def _pieces(wall: Piece) -> Iterator[Piece]:
    facets = wall.facets
    if not len(facets):
        return
    size = facets.max() + 1
    first_corners = np.repeat(facets[:, 0], facets.shape[1])
    links = sparse.coo_array((np.ones(facets.size), (facets.ravel(), first_corners)), (size, size))
    labels = connected_components(links, directed=False)[1][facets[:, 0]]
    for label in np.unique(labels):
        yield Piece(wall.wall, facets[labels == label], wall.normals[labels == label])


def _padded(facets: np.ndarray, width: int) -> np.ndarray:
    return facets[:, np.minimum(np.arange(width), facets.shape[1] - 1)]
