"""FreeFEM's plane meshes, which share the suffix `.msh` with Gmsh. The labels of boundary edges name groups."""

from pathlib import Path

from fem.formats import _scan
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import RawMesh


def read(path: Path) -> RawMesh:
    file = _scan.Cursor(_scan.load(path))
    points, triangles, edges = file.array(3, int).tolist()
    raw = RawMesh(file.table(check_size(points, MOST_POINTS, "points"), 3, float)[:, :2])
    for kind, nodes, count in (("triangle", 3, triangles), ("line", 2, edges)):
        rows = file.table(check_size(count, MOST_CELLS, "cells"), nodes + 1, int)
        raw.add(kind, rows[:, :-1] - 1, rows[:, -1])
    if file.peek():
        raise ValueError("it is longer than a plane FreeFEM mesh of its size. Save it as .mesh.")
    return raw
