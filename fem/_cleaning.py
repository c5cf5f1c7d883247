"""From the points and cell blocks of a file, in any format, to those of a `Mesh`."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fem import _source, _topology, _welding
from fem._cells import CELLS, KINDS, Block, determinants, dimension
from fem.checks import real_array
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import NoCells, RawMesh, corner_blocks, flatten
from fem.formats.tags import groups_of

_FEW_FLAT = 0.2  # of the triangles: with more, the surface is broken rather than carelessly faceted
_NO_AREA = 1e-12  # of the square of a triangle's longest edge
_MOST_REGIONS = 100  # a file with more has numbered its grains or its elements, not named its materials


class Cleaned(NamedTuple):
    """The arguments of a `Mesh`, and how they came from the file."""

    points: np.ndarray
    cells: np.ndarray
    cell_type: str
    boundaries: dict[str, np.ndarray]
    twins: np.ndarray | None  # the point that each point was merged into
    parents: np.ndarray  # the cell of `blocks` that each cell is, or is a piece of
    blocks: list[Block]
    ids: _source.Ids
    regions: dict[str, np.ndarray]


def clean(raw: RawMesh, merge: bool | None) -> Cleaned:
    """Join the blocks of the highest dimension; named groups of their facets become boundaries, and of them regions."""
    points = real_array(raw.points, "The mesh's points")
    check_size(len(points), MOST_POINTS, "points")
    check_size(sum(len(cells) for _, cells in raw.blocks), MOST_CELLS, "cells")
    blocks = [(name, cells) for name, cells in raw.blocks if len(cells)]
    dim = max((dimension(name) for name, _ in blocks), default=0)
    if dim == 0:
        raise NoCells("it holds no cells. Export the mesh with its elements (in Gmsh, mesh it first).")
    blocks = [(name, np.asarray(cells)) for name, cells in blocks if dimension(name) == dim]
    corners, numbers = corner_blocks(blocks, len(points))
    groups = groups_of(raw)
    inside = _members(groups, corners, numbers, dim, len(points))
    sides = {name: corner_blocks(_of_dimension(parts, dim - 1), len(points))[0] for name, parts in groups.items()}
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
    block_ends = np.cumsum([len(rows) for _, rows in blocks])
    order = np.argsort(block_ends.searchsorted(parents, "right"), kind="stable")
    order = order[_topology.distinct(cells[order])]
    if cell_type == "triangle" and (raw.faceted or points.shape[1] == 3):
        order = order[~_few_flat(points[cells[order]])]
    cells = cells[order]
    parents = parents[order]
    named = _boundaries(cell_type, cells, sides)
    regions = {name: np.flatnonzero(np.isin(parents, chosen)) for name, chosen in inside.items()}
    return Cleaned(points, cells, cell_type, named, twins, parents, blocks, _ids(raw, dim), regions)


def _of_dimension(blocks: list[Block], dim: int) -> list[Block]:
    return [(cell_type, rows) for cell_type, rows in blocks if len(rows) and dimension(cell_type) == dim]


def _members(
    groups: Mapping[str, list[Block]], corners: list[Block], numbers: list[np.ndarray], dim: int, size: int
) -> dict[str, np.ndarray]:
    """The numbers of the cells in each group."""
    solid = {name: _of_dimension(parts, dim) for name, parts in groups.items()}
    solid = {name: parts for name, parts in solid.items() if parts}
    if len(solid) > _MOST_REGIONS:
        return {}
    counts = [sum(len(rows) for _, rows in parts) for parts in solid.values()]
    one_holds_all = counts == [sum(map(len, numbers))]
    if one_holds_all:
        return {name: np.concatenate(numbers) for name in solid}

    wanted: dict[str, list[tuple[str, np.ndarray]]] = {}  # for each kind of cell, the groups' names and rows
    for name, parts in solid.items():
        for kind, rows in corner_blocks(parts, size)[0]:
            wanted.setdefault(kind, []).append((name, rows))
    found: dict[str, list[np.ndarray]] = {name: [] for name in solid}
    for kind, named_rows in wanted.items():
        blocks = [i for i, (own_kind, _) in enumerate(corners) if own_kind == kind]
        if not blocks:
            continue
        cells = np.vstack([corners[i][1] for i in blocks])
        cell_numbers = np.concatenate([numbers[i] for i in blocks])
        masks = _among(cells, [rows for _, rows in named_rows])
        for (name, _), mask in zip(named_rows, masks, strict=True):
            found[name].append(cell_numbers[mask])
    return {name: np.concatenate(parts) for name, parts in found.items() if any(map(len, parts))}


def _among(cells: np.ndarray, sets: list[np.ndarray]) -> Iterator[np.ndarray]:
    """For each set of rows, which of the cells it holds. One sort serves all the sets."""
    labels = _topology.labels(np.vstack([cells, *sets]))
    ends = np.cumsum([len(rows) for rows in (cells, *sets)])
    of_cells, *of_sets = np.split(labels, ends[:-1])
    return (np.isin(of_cells, of_set) for of_set in of_sets)


def _few_flat(corners: np.ndarray) -> np.ndarray:
    """Which triangles have no area, if they are few."""
    edges = corners - np.roll(corners, 1, axis=1)
    flat = np.abs(determinants(edges[:, :2])) <= _NO_AREA * (edges**2).sum(axis=2).max(axis=1)
    are_few = flat.sum() <= max(2, _FEW_FLAT * len(flat)) and not flat.all()
    return flat if are_few else np.zeros_like(flat)


def _ids(raw: RawMesh, dim: int) -> _source.Ids:
    """The file's own numbers, with those of the cells of dimension `dim` first."""
    cells = raw.cell_ids
    if cells is not None:
        top = np.repeat([dimension(name) == dim for name, _ in raw.blocks], [len(rows) for _, rows in raw.blocks])
        cells = np.concatenate([cells[top], cells[~top]])
    return _source.Ids(raw.point_ids, cells, raw.parts)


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
    """The rows of each named group that really are facets of the cells. A group with none is left out."""
    cell = CELLS[cell_type]
    wanted = {}
    for name, parts in sides.items():
        pieces = [_topology.simplices(kind, rows) if cell.is_simplex else rows for kind, rows in parts]
        pieces = [rows for rows in pieces if rows.shape[1] == len(cell.facets[0])]
        if pieces:
            facets = np.vstack(pieces)
            wanted[name] = facets[_topology.distinct(facets)]
    found = _topology.are_facets(cell, cells, list(wanted.values()))
    return {name: facets[real] for (name, facets), real in zip(wanted.items(), found, strict=True) if real.any()}
