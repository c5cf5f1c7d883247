"""FreeFEM's meshes, which share the suffix `.msh` with Gmsh. The labels of boundary elements name groups."""

from pathlib import Path

from fem.formats import _scan
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import RawMesh


def read(path: Path) -> RawMesh:
    file = _scan.Cursor(_scan.load(path))
    points, cells, sides = _scan.convert(file.filled_line().split(), int).tolist()
    d = 3 if _next_width(file) == 4 else 2  # every row ends in a label
    raw = RawMesh(file.table(check_size(points, MOST_POINTS, "points"), d + 1, float)[:, :d])
    corners = 4 if d == 3 and _next_width(file) == 5 else 3
    for nodes, count in ((corners, cells), (corners - 1, sides)):
        rows = file.table(check_size(count, MOST_CELLS, "cells"), nodes + 1, int)
        raw.add({2: "line", 3: "triangle", 4: "tetra"}[nodes], rows[:, :-1] - 1, rows[:, -1])
    if file.peek():
        raise ValueError("it is longer than a FreeFEM mesh of its size. Save it as .mesh.")
    return raw


def _next_width(file: _scan.Cursor) -> int:
    """The number of words on the next line, which is left to be read."""
    start = file.at
    width = len(file.filled_line().split())
    file.at = start
    return width
