"""Fluent's meshes and cases, text and binary. They list faces with the cells on either side, and zones name them.

meshio takes the faces for the cells, and VTK returns nothing for the files of older meshers.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem.formats import _scan, by_meshio, polytopes
from fem.formats._scan import Cursor
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.polytopes import Faces, spans
from fem.formats.raw import FACETS, POLYGONS, Numbering, RawMesh, groups, records

_SECTION = re.compile(rb"(?m)^[ \t]*\((20|30)?(10|12|13|58)\s*\(([\da-fA-F \t]+)\)\s*(\()?")
_ZONE = re.compile(rb"(?m)^[ \t]*\((?:39|45)\s*\((\d+)\s+\S+\s+([^\s)]+)")
_DIMENSION = re.compile(rb"(?m)^[ \t]*\(2\s+([23])\s*\)")
_NODES, _FACES, _CELL_TREE = b"10", b"13", b"58"  # the kinds of section
_SINGLE_PRECISION = b"20"  # before the kind of a binary section
_INTERIOR = 2  # a boundary condition
_MIXED = (0, 5)  # faces of these kinds state their sizes


class _Zone(NamedTuple):
    """Those faces of a zone that have one size. A row holds a face's nodes, and then its two cells."""

    number: int
    condition: int
    rows: np.ndarray


def read(path: Path) -> RawMesh:
    data = _scan.load(path)
    nodes, zones, claimed_faces = _sections(data)
    if not zones and not claimed_faces:
        return by_meshio.read(path, "ansys")  # its own files list cells
    if sum(len(zone.rows) for zone in zones) < claimed_faces:
        raise EOFError
    nodes.sort(key=lambda part: part[0][:1].tolist())
    raw = RawMesh(np.vstack([points for _, points in nodes]).astype(np.float64))
    place = Numbering(np.concatenate([numbers for numbers, _ in nodes]))
    names = dict(_ZONE.findall(data))
    sides = []
    for zone in zones:
        corners = place(zone.rows[:, :-2])
        for cells in zone.rows[:, -2:].T:
            inside = cells > 0  # 0 stands for no cell
            sides.append((cells[inside] - 1, corners[inside]))
        if zone.condition != _INTERIOR and corners.shape[1] in FACETS:
            number = b"%d" % zone.number
            raw.name(_scan.string(names.get(number, number)), (FACETS[corners.shape[1]], corners))
    return _with_cells(raw, _by_cell(sides))


def _sections(data: bytes) -> tuple[list[tuple[np.ndarray, np.ndarray]], list[_Zone], int]:
    """The blocks of nodes as numbers and points, the zones of faces, and the number of faces that the file claims."""
    file = Cursor(data)
    nodes = []
    zones = []
    claimed_faces = 0
    stated = _DIMENSION.search(data)
    usual_dim = int(stated[1]) if stated else 3
    while section := _SECTION.search(data, file.at):
        binary, kind, header, body = section.groups()
        zone, first, last, *rest = (int(word, 16) for word in header.split())
        count = check_size(last - first + 1, MOST_POINTS if kind == _NODES else MOST_CELLS, "entries")
        file.at = section.end()
        file.order = "<" if binary else ""
        if kind == _CELL_TREE:
            raise ValueError("it was refined with hanging nodes. Export it from Fluent as EnSight Gold.")
        if zone == 0:  # which only declares a total
            if kind == _FACES:
                claimed_faces = count
        elif body and kind == _NODES:
            d = rest[1] if len(rest) > 1 else usual_dim
            if binary:
                points = file.table(count, d, "f4" if binary == _SINGLE_PRECISION else "f8")
            else:
                points = _scan.numbers(file.until(b")"), float).reshape(count, d)
            nodes.append((np.arange(first, last + 1), points))
        elif body and kind == _FACES:
            zones += [_Zone(zone, rest[0], rows) for rows in _faces(file, count, rest[1])]
    return nodes, zones, claimed_faces


def _by_cell(sides: list[tuple[np.ndarray, np.ndarray]]) -> Faces:
    """Faces in the order of their cells, from blocks of their cells and their corners."""
    owners = np.concatenate([cells for cells, _ in sides])
    if not len(owners):
        raise ValueError("it is a surface mesh with no cells. Mesh the volume, and write it again.")
    check_size(owners.max(), len(owners), "cells")
    sizes = np.concatenate([np.full(len(rows), rows.shape[1]) for _, rows in sides])
    flat = np.concatenate([rows.ravel() for _, rows in sides])
    starts = sizes.cumsum() - sizes
    order = np.argsort(owners, kind="stable")
    return Faces(owners[order], sizes[order], flat[spans(starts[order], sizes[order])])


def _faces(file: Cursor, count: int, kind: int) -> list[np.ndarray]:
    """Tables with a row a face: its nodes, and then its two cells."""
    if file.order:
        body = file.until(b"End of Binary Section")
        flat = np.frombuffer(body, "<i4", body.rindex(b")") // 4).astype(np.int64)
    else:
        words = file.until(b")").split()
        flat = np.fromiter((int(word, 16) for word in words), np.int64, len(words))
    if kind not in _MIXED:
        return [flat.reshape(count, kind + 2)]
    tables = [table[:, 1:] for table in records(flat, lambda size, *_: (size + 3, slice(0, 1)))]
    widths = np.array([table.shape[1] for table in tables])
    return [np.vstack([tables[i] for i in same]) for _, same in groups(widths)]


def _with_cells(raw: RawMesh, faces: Faces) -> RawMesh:
    """The mesh with the cells that the `faces` enclose. They come in the order of their cells."""
    counts = np.bincount(faces.owners)
    if counts.min() < 3:
        raise ValueError(f"cell {counts.argmin() + 1} lacks faces")
    if (faces.sizes == 2).all():
        edges = faces.points.reshape(-1, 2)
        starts = counts.cumsum() - counts
        blocks = [(cells, _loops(edges[starts[cells, None] + np.arange(n)])) for n, cells in groups(counts)]
        raw.blocks = [(POLYGONS.get(rows.shape[1], "polygon"), rows) for _, rows in blocks]
        raw.cell_ids = np.concatenate([cells for cells, _ in blocks]) + 1
    elif (counts == 6).all() and (faces.sizes == 4).all():
        raw.add("hexahedron", _hexahedra(faces.points.reshape(-1, 6, 4)))
    else:
        pieces, parents = polytopes.tetrahedra(raw.points, faces)
        raw.add("tetra", pieces)
        raw.cell_ids = parents + 1
    return raw


def _loops(edges: np.ndarray) -> np.ndarray:
    """The corners of polygons in order around them, from their `(polygons, sides, 2)` edges."""
    loop = [edges[:, 0, 0], edges[:, 0, 1]]
    for _ in range(edges.shape[1] - 2):
        loop.append(_next(edges, loop[-1], loop[-2][:, None]))
    return np.column_stack(loop)


def _hexahedra(faces: np.ndarray) -> np.ndarray:
    """The corners of hexahedra from their `(cells, 6, 4)` faces: the first face, and the corner above each of its."""
    edges = np.stack([faces, np.roll(faces, 1, axis=2)], axis=3).reshape(-1, 24, 2)
    base = faces[:, 0]
    top = [_next(edges, corner, base) for corner in base.T]
    return np.column_stack([base, *top])


def _next(edges: np.ndarray, start: np.ndarray, avoided: np.ndarray) -> np.ndarray:
    """For each cell, the far end of an edge from `start` that leads to none of the `avoided` points."""
    ends = edges.sum(axis=2) - start[:, None]
    from_start = (edges == start[:, None, None]).any(axis=2)
    usable = from_start & (ends[:, :, None] != avoided[:, None]).all(axis=2)
    if not usable.any(axis=1).all():
        raise ValueError("the faces of a cell do not close")
    return ends[np.arange(len(ends)), usable.argmax(axis=1)]
