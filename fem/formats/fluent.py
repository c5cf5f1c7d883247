"""Fluent's meshes and cases, text and binary. They list faces with the cells on either side, and zones name them.

meshio takes the faces for the cells, and VTK returns nothing for the files of older meshers.
"""

import re
from pathlib import Path

import numpy as np

from fem.formats import _scan, by_meshio, polytopes
from fem.formats._scan import Cursor
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.polytopes import Faces, spans
from fem.formats.raw import Numbering, RawMesh, groups, records

_SECTION = re.compile(rb"(?m)^[ \t]*\((20|30)?(10|12|13|58)\s*\(([\da-fA-F \t]+)\)\s*(\()?")
_ZONE = re.compile(rb"(?m)^[ \t]*\((?:39|45)\s*\((\d+)\s+\S+\s+([^\s)]+)")
_INTERIOR, _MIXED = 2, (0, 5)  # faces of the mixed kinds state their sizes


def read(path: Path) -> RawMesh:
    data = _scan.load(path)
    file, nodes, zones, claimed = Cursor(data), [], [], {}
    stated = re.search(rb"(?m)^[ \t]*\(2\s+([23])\s*\)", data)
    while section := _SECTION.search(data, file.at):
        binary, kind, header, body = section.groups()
        zone, first, last, *rest = (int(word, 16) for word in header.split())
        count = check_size(last - first + 1, MOST_POINTS if kind == b"10" else MOST_CELLS, "entries")
        file.at, file.order = section.end(), "<" if binary else ""
        if kind == b"58":
            raise ValueError("it was refined with hanging nodes. Export it from Fluent as EnSight Gold.")
        if not zone:
            claimed[kind] = count
        elif body and kind == b"10":
            d = rest[1] if rest[1:] else int(stated[1]) if stated else 3
            if binary:
                points = file.table(count, d, "f4" if binary == b"20" else "f8")
            else:
                points = _scan.numbers(file.until(b")"), float).reshape(count, d)
            nodes.append((np.arange(first, last + 1), points))
        elif body and kind == b"13":
            zones += [(zone, rest[0], rows) for rows in _faces(file, count, rest[1])]
    if not zones and not claimed.get(b"13"):
        return by_meshio.read(path, "ansys")  # its own files list cells
    if sum(len(rows) for *_, rows in zones) < claimed.get(b"13", 0):
        raise EOFError
    nodes.sort(key=lambda part: part[0][:1].tolist())
    raw = RawMesh(np.vstack([points for _, points in nodes]).astype(np.float64))
    place, names = Numbering(np.concatenate([numbers for numbers, _ in nodes])), dict(_ZONE.findall(data))
    parts = []
    for zone, condition, rows in zones:
        corners = place(rows[:, :-2])
        parts += [(side[side > 0] - 1, corners[side > 0]) for side in rows[:, -2:].T]
        if condition != _INTERIOR and (shape := {2: "line", 3: "triangle", 4: "quad"}.get(corners.shape[1])):
            raw.name(_scan.string(names.get(b"%d" % zone, b"%d" % zone)), (shape, corners))
    owners = np.concatenate([cells for cells, _ in parts])
    if not len(owners):
        raise ValueError("it is a surface mesh with no cells. Mesh the volume, and write it again.")
    check_size(owners.max(), len(owners), "cells")
    sizes = np.concatenate([np.full(len(rows), rows.shape[1]) for _, rows in parts])
    flat, order = np.concatenate([rows.ravel() for _, rows in parts]), np.argsort(owners, kind="stable")
    return _with_cells(
        raw, Faces(owners[order], sizes[order], flat[spans((sizes.cumsum() - sizes)[order], sizes[order])])
    )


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
    """`faces` are in the order of their cells."""
    counts = np.bincount(faces.owners)
    if counts.min() < 3:
        raise ValueError(f"cell {counts.argmin() + 1} lacks faces")
    if (faces.sizes == 2).all():
        edges, starts = faces.points.reshape(-1, 2), counts.cumsum() - counts
        blocks = [(cells, _loops(edges[starts[cells, None] + np.arange(n)])) for n, cells in groups(counts)]
        raw.blocks = [({3: "triangle", 4: "quad"}.get(rows.shape[1], "polygon"), rows) for _, rows in blocks]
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
    edges, base = np.stack([faces, np.roll(faces, 1, axis=2)], axis=3).reshape(-1, 24, 2), faces[:, 0]
    return np.column_stack([base, *(_next(edges, corner, base) for corner in base.T)])


def _next(edges: np.ndarray, start: np.ndarray, avoided: np.ndarray) -> np.ndarray:
    """For each cell, the far end of an edge from `start` that leads to none of the `avoided` points."""
    ends = edges.sum(axis=2) - start[:, None]
    usable = (edges == start[:, None, None]).any(axis=2) & (ends[:, :, None] != avoided[:, None]).all(axis=2)
    if not usable.any(axis=1).all():
        raise ValueError("the faces of a cell do not close")
    return ends[np.arange(len(ends)), usable.argmax(axis=1)]
