"""FreeFEM's meshes, which share the suffix `.msh` with Gmsh. The labels of boundary elements name groups."""

from pathlib import Path

from fem.formats import _scan
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import RawMesh


def read(path: Path) -> RawMesh:
    file = _scan.Cursor(_scan.load(path))
    points, cells, sides = _scan.convert(file.filled_line().split(), int).tolist()
    start = file.at
    d = 3 if len(file.filled_line().split()) == 4 else 2
    file.at = start
    raw = RawMesh(file.table(check_size(points, MOST_POINTS, "points"), d + 1, float)[:, :d])
    start = file.at
    corners = 4 if d == 3 and len(file.filled_line().split()) == 5 else 3
    file.at = start
    for nodes, count in ((corners, cells), (corners - 1, sides)):
        rows = file.table(check_size(count, MOST_CELLS, "cells"), nodes + 1, int)
        raw.add({2: "line", 3: "triangle", 4: "tetra"}[nodes], rows[:, :-1] - 1, rows[:, -1])
    if file.peek():
        raise ValueError("it is longer than a FreeFEM mesh of its size. Save it as .mesh.")
    return raw
