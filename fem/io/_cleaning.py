"""From the points and cell blocks of a file, in any format, to a `Mesh`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from fem import _source, _topology
from fem._cells import CELLS
from fem.checks import real_array
from fem._source import Block
from fem.io import _welding
from fem.io.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.mesh import Mesh

# Dimension and number of corners. Cells of higher order list their corners first.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
_VTK_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def build_mesh(
    points: np.ndarray, blocks: Sequence[Block], named: Mapping[str, Sequence[Block]], merge: bool | None = None
) -> Mesh:
    """Join the blocks of the highest dimension; those of `named` that are their facets become boundaries.

    Block types are meshio's. `merge` is as in `Mesh.read`.
    """
    points = real_array(points, "The mesh's points")
    check_size(len(points), MOST_POINTS, "points")
    check_size(sum(len(cells) for _, cells in blocks), MOST_CELLS, "cells")
    blocks = [(name, cells) for name, cells in blocks if len(cells)]
    dim = max((dimension(name) for name, _ in blocks), default=0)
    if dim == 0:
        raise ValueError("it holds no cells. Export the mesh with its elements (in Gmsh, mesh it first).")
    blocks = [(name, np.asarray(cells)) for name, cells in blocks if dimension(name) == dim]
    corners, numbers = _corners(blocks, len(points))
    sides = {
        name: _corners([(t, rows) for t, rows in parts if len(rows) and dimension(t) == dim - 1], len(points))[0]
        for name, parts in named.items()
    }
    used = np.zeros(len(points), bool)
    for _, cells in corners:
        used[cells] = True
    points = points.reshape(len(points), -1)
    points = points[:, : flatten(points[used], dim).shape[1]].astype(np.float64)
    twins = _welding.twins(points, corners, [part for parts in sides.values() for part in parts], merge)
    if twins is not None:
        corners = [(kind, twins[cells]) for kind, cells in corners]
        sides = {name: [(kind, twins[rows]) for kind, rows in parts] for name, parts in sides.items()}
    cell_type, cells, parents = _one_type(corners, numbers, points.shape[1])
    # The cells stay in the order of their blocks, and Gmsh 2 repeats a cell for each of its groups.
    order = np.argsort(np.cumsum([len(rows) for _, rows in blocks]).searchsorted(parents, "right"), kind="stable")
    order = order[_distinct(cells[order])]
    cells, parents = cells[order], parents[order]
    mesh = Mesh(points, cells, _boundaries(cell_type, cells, sides), cell_type=cell_type)
    _source.record(mesh, points, twins, parents, blocks)
    return mesh


def flatten(points: np.ndarray, dim: int) -> np.ndarray:
    """Drop the last coordinates where they are zero: most formats store three."""
    while points.ndim == 2 and points.shape[1] > dim and len(points):
        size = np.abs(points[np.isfinite(points)]).max(initial=0)
        if not (np.abs(points[:, -1]) <= 1e-14 * size).all():
            break
        points = points[:, :-1]
    return points


@cache
def kind_of(cell_type: str) -> str:
    kind = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", cell_type.lower())
    return _VTK_NAMES.get(kind, kind)


def dimension(cell_type: str) -> int:
    if (kind := kind_of(cell_type)) not in KINDS and kind != "polygon":
        raise ValueError(f"{cell_type} cells are not supported. Export triangles or tetrahedra.")
    return 2 if kind == "polygon" else KINDS[kind][0]


def _corners(blocks: Sequence[Block], size: int) -> tuple[list[Block], list[np.ndarray]]:
    """The corners of the cells of each type, with the cells' numbers through the blocks."""
    alike: dict[tuple[str, tuple[int, ...]], list[int]] = {}  # mixed cells may change type at every row
    for i, (cell_type, cells) in enumerate(blocks):
        alike.setdefault((cell_type, cells.shape[1:]), []).append(i)
    block_of = np.repeat(np.arange(len(blocks)), [len(cells) for _, cells in blocks])
    corners, numbers = [], []
    for (cell_type, _), members in alike.items():
        cells = np.concatenate([blocks[i][1] for i in members])
        kind = kind_of(cell_type)
        if kind == "polygon" and not (kind := {3: "triangle", 4: "quad"}.get(len(cells[0]), "")):
            raise ValueError(f"polygons of {len(cells[0])} sides are not supported. Export triangles.")
        if cells.ndim != 2 or cells.shape[1] < KINDS[kind][1]:
            raise ValueError(f"its {cell_type} cells lack vertices, so it may be cut short. Export it again.")
        if not 0 <= cells.min() <= cells.max() < size:
            raise ValueError(
                f"its {cell_type} cells refer to points {cells.min()} to {cells.max()}, "
                f"but the points are numbered 0 to {size - 1}. Export it again."
            )
        corners.append((kind, cells[:, : KINDS[kind][1]].astype(np.int64)))
        numbers.append(np.flatnonzero(np.isin(block_of, members)))
    return corners, numbers


def _one_type(corners: list[Block], numbers: list[np.ndarray], d: int) -> tuple[str, np.ndarray, np.ndarray]:
    """Cells of one type, with the number of the cell that each comes from."""
    cell_type = corners[0][0]
    # Some solvers write a triangle or a wedge as a larger cell with a repeated vertex.
    split = any(k != cell_type or k not in CELLS or _topology.repeats_vertex(c).any() for k, c in corners)
    if split or (cell_type == "quad" and d == 3):
        cell_type = {1: "line", 2: "triangle", 3: "tetra"}[KINDS[cell_type][0]]
        pieces = [_topology.split(kind, cells) for kind, cells in corners]
        corners = [(cell_type, cells) for cells, _ in pieces]
        numbers = [number[parents] for number, (_, parents) in zip(numbers, pieces, strict=True)]
    return cell_type, np.vstack([cells for _, cells in corners]), np.concatenate(numbers)


def _boundaries(cell_type: str, cells: np.ndarray, sides: Mapping[str, list[Block]]) -> dict[str, np.ndarray]:
    cell, wanted = CELLS[cell_type], {}
    for name, parts in sides.items():
        pieces = [_topology.simplices(kind, rows) if cell.is_simplex else rows for kind, rows in parts]
        if pieces := [rows for rows in pieces if rows.shape[1] == len(cell.facets[0])]:
            facets = np.vstack(pieces)
            wanted[name] = facets[_distinct(facets)]
    found = _topology.are_facets(cell, cells, list(wanted.values()))
    return {name: facets[real] for (name, facets), real in zip(wanted.items(), found, strict=True) if real.any()}


def _distinct(rows: np.ndarray) -> np.ndarray:
    return np.sort(np.unique(_topology.labels(rows), return_index=True)[1])
