"""From the points and cell blocks of a file, in any format, to those of a `Mesh`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fem import _source, _topology, _welding
from fem._cells import CELLS, KINDS, Block, determinants, dimension
from fem.checks import real_array
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import NoCells, RawMesh, corner_blocks, flatten
from fem.formats.tags import groups_of

_FEW_FLAT = 0.2  # of the triangles: with more, the surface is broken rather than carelessly faceted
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
    sides = {
        name: corner_blocks([(t, rows) for t, rows in parts if len(rows) and dimension(t) == dim - 1], len(points))[0]
        for name, parts in groups.items()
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
    if cell_type == "triangle" and (raw.faceted or points.shape[1] == 3):
        order = order[~_few_flat(points[cells[order]])]
    cells, parents = cells[order], parents[order]
    named = _boundaries(cell_type, cells, sides)
    regions = {name: np.flatnonzero(np.isin(parents, chosen)) for name, chosen in inside.items()}
    return Cleaned(points, cells, cell_type, named, twins, parents, blocks, _ids(raw, dim), regions)


def _members(
    groups: Mapping[str, list[Block]], corners: list[Block], numbers: list[np.ndarray], dim: int, size: int
) -> dict[str, np.ndarray]:
    """The numbers of the cells in each group."""
    solid = {
        name: [(t, rows) for t, rows in parts if len(rows) and dimension(t) == dim] for name, parts in groups.items()
    }
    counts = {name: count for name, parts in solid.items() if (count := sum(len(rows) for _, rows in parts))}
    if len(counts) > _MOST_REGIONS:
        return {}
    if list(counts.values()) == [sum(map(len, numbers))]:
        return {name: np.concatenate(numbers) for name in counts}
    wanted = [(name, *block) for name in counts for block in corner_blocks(solid[name], size)[0]]
    found: dict[str, list[np.ndarray]] = {}
    for kind in {kind for _, kind, _ in wanted} & {kind for kind, _ in corners}:
        own = [(name, rows) for name, each, rows in wanted if each == kind]
        cells, number = zip(
            *((c, n) for (each, c), n in zip(corners, numbers, strict=True) if each == kind), strict=True
        )
        known = np.concatenate(number)
        label = _topology.labels(np.vstack([*cells, *(rows for _, rows in own)]))
        ends = np.cumsum([len(known), *(len(rows) for _, rows in own)])
        for (name, _), theirs in zip(own, np.split(label, ends[:-1])[1:], strict=True):
            found.setdefault(name, []).append(known[np.isin(label[: len(known)], theirs)])
    return {name: cells for name in counts if name in found and len(cells := np.concatenate(found[name]))}


def _few_flat(corners: np.ndarray) -> np.ndarray:
    """Which triangles have no area, if they are few."""
    edges = corners - np.roll(corners, 1, axis=1)
    flat = np.abs(determinants(edges[:, :2])) <= 1e-12 * (edges**2).sum(axis=2).max(axis=1)
    return flat & (flat.sum() <= max(2, _FEW_FLAT * len(flat)) and not flat.all())


def _ids(raw: RawMesh, dim: int) -> _source.Ids:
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
