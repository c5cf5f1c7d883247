"""Polygons and polyhedra as simplices, with no new points: each is a cone from one of its vertices over its sides."""

from typing import NamedTuple

import numpy as np

from fem._cells import determinants
from fem.formats.raw import RawMesh

_FLAT = 1e-7  # of its cell: a smaller piece is the rounding of coordinates in single precision
_BETTER = 1e-4  # another apex must save this share of overlap, since neighbours agree only on the lowest
_MOST_APEXES = 64  # that are tried; a bound keeps the time linear for cells of very many sides
_MOST_COVERED = 1.1  # of a polygon's area, by its pieces: a warped one has a little more


class Faces(NamedTuple):
    """For each face its cell and its number of points, and the points of all."""

    owners: np.ndarray
    sizes: np.ndarray
    points: np.ndarray


def spans(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The ranges of these starts and sizes, one after another."""
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


def of_streams(flat: np.ndarray, starts: np.ndarray, owners: np.ndarray) -> Faces:
    """The faces in VTK's streams, in which a cell gives its number of faces, and each face its size and points."""
    at = starts + 1  # where each cell's next face begins
    left = flat[starts]
    found = []
    while (going := left > 0).any():
        at = at[going]
        left = left[going] - 1
        owners = owners[going]
        sizes = flat[at]
        if (sizes < 3).any() or (at + sizes >= len(flat)).any():
            raise ValueError("the faces of a polyhedron are not as they are announced")
        found.append((owners, sizes, flat[spans(at + 1, sizes)]))
        at = at + 1 + sizes
    return Faces(*map(np.concatenate, zip(*found, strict=True)))


def of_lists(cells: tuple[np.ndarray, np.ndarray], faces: tuple[np.ndarray, np.ndarray]) -> Faces:
    """The faces of cells that list them by number. Either list is the ends of its items, and their members."""
    (cell_ends, chosen), (face_ends, points) = cells, faces
    sizes = np.diff(face_ends, prepend=0)[chosen]
    owners = np.repeat(np.arange(len(cell_ends)), np.diff(cell_ends, prepend=0))
    return Faces(owners, sizes, points[spans(face_ends[chosen] - sizes, sizes)])


def tetrahedra(points: np.ndarray, faces: Faces) -> tuple[np.ndarray, np.ndarray]:
    """The pieces of polyhedra in the order of their cells, and the cell of each."""
    owners, sizes, flat = faces
    starts = np.cumsum(sizes) - sizes
    # A face is fanned out from its lowest point, as those of all other cells are.
    lowest = np.lexsort((flat, np.repeat(np.arange(len(sizes)), sizes)))[starts] - starts
    face = np.repeat(np.arange(len(sizes)), sizes - 2)  # of each triangle
    turn = spans(np.ones_like(sizes), sizes - 2)  # its place in the fan, from 1
    steps = np.column_stack([0 * turn, turn, turn + 1]) + lowest[face, None]
    return cones(points, flat[starts[face, None] + steps % sizes[face, None]], owners[face])


def cones(points: np.ndarray, sides: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Simplices that fill the cells with these sides, and the cell of each.

    Cones overlap unless their apex sees every side, so the apex is the vertex that gives the least total measure.
    """
    if not 0 <= sides.min() <= sides.max() < len(points):
        raise ValueError("a cell refers to a point that it lacks")
    points = points.astype(np.float64)
    order = np.argsort(owners, kind="stable")
    sides = sides[order]
    cells, cell = np.unique(owners[order], return_inverse=True)
    # The distinct vertices of all cells, one cell after another.
    of_cell, vertices = np.divmod(np.unique(cell[:, None] * len(points) + sides), len(points))
    first = of_cell.searchsorted(np.arange(len(cells)))
    counts = np.bincount(of_cell)

    def measures(apex: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.abs(determinants(points[sides[rows]] - points[apex][:, None]))

    apex = vertices[first]
    least = np.full(len(cells), np.inf)
    rows = np.arange(len(sides))
    for k in range(min(counts.max(), _MOST_APEXES)):
        rows = rows[counts[cell[rows]] > k]
        tried = vertices[first + np.minimum(k, counts - 1)]
        parts = measures(tried[cell[rows]], rows)
        total = np.bincount(cell[rows], parts, len(cells))
        if sides.shape[1] == 2:  # a flat triangle would leave a point in the middle of an edge
            is_flat = parts <= _FLAT * total[cell[rows]]
            total *= 1 + 2 * _BETTER * np.bincount(cell[rows], is_flat, len(cells))
        better = (counts > k) & (total < least * (1 - _BETTER))
        apex[better] = tried[better]
        least[better] = total[better]
    away = (sides != apex[cell, None]).all(axis=1)
    kept = away & ~(measures(apex[cell], np.arange(len(sides))) <= _FLAT * least[cell])
    return np.column_stack([apex[cell], sides])[kept], cells[cell[kept]]


def without_polygons(raw: RawMesh) -> RawMesh:
    """The mesh with its polygons of more than four sides as triangles."""
    many = [name.startswith("polygon") and rows.shape[1] > 4 and len(rows) > 0 for name, rows in raw.blocks]
    if not any(many):
        return raw
    starts = np.cumsum([0, *(len(rows) for _, rows in raw.blocks)])
    chosen = [(raw.blocks[i][1].astype(np.int64), starts[i]) for i in np.flatnonzero(many)]
    edges = np.vstack([np.column_stack([rows.ravel(), np.roll(rows, -1, axis=1).ravel()]) for rows, _ in chosen])
    owners = np.concatenate([start + np.arange(len(rows)).repeat(rows.shape[1]) for rows, start in chosen])
    pieces, parents = cones(raw.points, edges, owners)
    _check_areas(np.pad(raw.points, ((0, 0), (0, 3 - raw.points.shape[1]))), edges, owners, pieces, parents)
    cuts = parents.searchsorted(starts)
    blocks = []
    origins = []
    for i, block in enumerate(raw.blocks):
        if many[i]:
            own = slice(cuts[i], cuts[i + 1])
            blocks.append(("triangle", pieces[own]))
            origins.append(parents[own])
        else:
            blocks.append(block)
            origins.append(np.arange(starts[i], starts[i + 1]))
    return raw.with_cells(blocks, np.concatenate(origins))


def _check_areas(
    points: np.ndarray, edges: np.ndarray, owners: np.ndarray, pieces: np.ndarray, parents: np.ndarray
) -> None:
    """Refuse a polygon whose pieces overlap, since none of its vertices sees all its sides."""
    local = points[edges].astype(np.float64) - points[edges[owners.searchsorted(owners), :1]]
    normals = np.zeros((owners[-1] + 1, 3))
    np.add.at(normals, owners, np.cross(local[:, 0], local[:, 1]))
    covered = np.bincount(parents, determinants(points[pieces[:, 1:]] - points[pieces[:, :1]]), len(normals))
    bad = np.flatnonzero(covered > _MOST_COVERED * np.linalg.norm(normals, axis=1))
    if bad.size:
        raise ValueError(f"polygon {bad[0]} is too winding to be split. Apply ParaView's Triangulate filter first.")
