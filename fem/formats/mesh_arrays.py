"""Meshes given as bare arrays of points and cells, which do not say how they are to be read.

Rows or columns, counting from 0 or from 1, the cell type and the order of corners are all told from the geometry: only
the right reading makes small cells that are not folded.

If neither the first point nor the last is used, the start that gives clearly smaller cells wins; failing that, 0 for
`.npz` and 1 for `.mat`. The last row of subdomain numbers in the PDE Toolbox's `t` is left out. Quadrilaterals and
hexahedra may be in VTK's order or row by row. Triangles among quadrilaterals may be padded with NaN or -1.
"""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import TypeVar

import numpy as np

from fem import _topology
from fem._cells import CELLS, KINDS
from fem.checks import real_array
from fem.formats import _scan
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import TELLING_CELLS, RawMesh, flatten, in_vtk_order

_POINTS = ("points", "p", "nodes", "node", "vertices", "coordinates", "coords")
_CELLS = ("cells", "t", "elements", "elem", "connectivity", "connectivitylist", "triangles", "tetrahedra", "faces")
# The kinds that a row of so many nodes can be, by the number of coordinates.
_WIDTHS = {
    1: {2: "line", 3: "line"},
    2: {2: "line", 3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"},
    3: {2: "line", 3: "triangle", 4: "tetra", 6: "triangle", 8: "hexahedron", 9: "quad", 10: "tetra"},
}
_WIDTHS[3] |= {20: "hexahedron", 27: "hexahedron"}
_OTHERWISE = {(3, 6): "wedge"}  # if the last three nodes are not on the edges of the first
_LABELLED = {(2, 4), (2, 7), (3, 5), (3, 11)}  # MATLAB's `t` ends in a row of subdomain numbers
_MOST_NODES = 27  # of a cell
_EDGE_ROWS, _EDGE_LABEL = 7, 4  # of MATLAB's `e`, whose first two rows are the ends of the boundary's edges
_FAR = 6  # times the spread of three corners; a true fourth corner makes it up to about twice as large
_CLEARLY_SMALLER = 0.8  # of the spread that the usual first index gives
_MOST_SHARED = 0.01  # the share of the nodes on edges that may be corners of other cells, as hanging nodes are
_MEASURED_CELLS = 200  # that show where the further nodes lie
_MOST_CURVATURE = 0.2  # of a cell's size: how far a node may be from the middle of its edge
_FLAT = 1e-13  # a volume, over the cube of the longest side, that is only rounding
_MOST_FREE_EDGES = 0.8  # the share of a surface's edges that belong to one cell only
Built = TypeVar("Built")


def read(arrays: Mapping[str, np.ndarray], base: int, build: Callable[[RawMesh], Built]) -> Built:
    """The first reading of a file's arrays that `build` accepts. Indices start at `base` unless the geometry tells."""
    point_name, cell_name = _names(list(arrays))
    points, cells = (real_array(arrays[name], f"`{name}`") for name in (point_name, cell_name))
    if points.ndim == 1:
        points = points[:, None]
    cells = np.atleast_2d(cells)
    check_size(max(points.shape, default=0), MOST_POINTS, "points")
    check_size(max(cells.shape), MOST_CELLS, "cells")
    edges = arrays["e"] if cell_name == "t" and "e" in arrays else None
    failures: list[tuple[int, ValueError]] = []
    for x, rows in ((points, cells), (points.T, cells.T), (points, cells.T), (points.T, cells)):
        if _may_be_mesh(x, rows):
            try:
                return build(_interpret(x, rows, base, edges, toolbox=cell_name == "t"))
            except ValueError as error:
                failures.append((len(x) + len(rows), error))
    if failures:
        _, likeliest = max(failures, key=lambda failure: failure[0])  # the reading with the most points and cells
        raise likeliest
    raise ValueError(
        f"`{point_name}` of shape {points.shape} and `{cell_name}` of shape {cells.shape} are no mesh. "
        "Save a row of 1 to 3 coordinates for each point, and a row of point indices for each cell."
    )


def _may_be_mesh(points: np.ndarray, cells: np.ndarray) -> bool:
    """Whether the shapes allow a row for each point and a row for each cell."""
    if points.ndim != 2 or cells.ndim != 2:
        return False
    return len(points) > 1 and 1 <= points.shape[1] <= 3 and cells.size > 0 and cells.shape[1] <= _MOST_NODES


def _names(names: list[str]) -> tuple[str, str]:
    """The arrays of points and of cells, side by side at the top or in one structure."""
    known = {name.lower().replace(".", "/"): name for name in names}
    known |= {name: name for name in names if name in known}  # `t` before `T`, a temperature
    for prefix in sorted({key[: key.rfind("/") + 1] for key in known}, key=len):
        found = [[known[prefix + word] for word in words if prefix + word in known] for words in (_POINTS, _CELLS)]
        if all(found):
            # `p` and `t` are as often a pressure and a time, so they count last.
            first, second = (min(options, key=lambda name: len(name) - len(prefix) == 1) for options in found)
            return first, second
    raise ValueError(f"a mesh needs arrays named 'points' and 'cells' (or 'p' and 't'), but it holds {names[:20]}.")


def _interpret(points: np.ndarray, cells: np.ndarray, base: int, edges: np.ndarray | None, toolbox: bool) -> RawMesh:
    """The mesh with a row for each point and each cell. `toolbox` says that the cells are named as MATLAB's are."""
    points = flatten(points, 1 if cells.shape[1] == 2 else 2)
    d = points.shape[1]
    if cells.shape[1] == 4:  # triangles among quadrilaterals are padded with NaN or -1
        cells = np.column_stack([cells[:, :3], np.where(cells[:, 3] >= 0, cells[:, 3], cells[:, 2])])
    rows = _scan.integers(cells)
    if (d, rows.shape[1]) in _LABELLED and _ends_in_labels(points, rows, toolbox):
        rows = rows[:, :-1]
    if rows.shape[1] not in _WIDTHS[d]:
        raise ValueError(f"cells of {rows.shape[1]} nodes in {d}D are not supported. Save the corners of each cell.")
    base = _base(points, rows, base)
    rows = rows - base
    kind = _WIDTHS[d][rows.shape[1]]
    if not _on_edges(points, rows, KINDS[kind][1]):
        if (d, rows.shape[1]) not in _OTHERWISE:
            raise ValueError(f"its cells of {rows.shape[1]} nodes do not list their corners first. Save the corners.")
        kind = _OTHERWISE[d, rows.shape[1]]
    rows = rows[:, : KINDS[kind][1]]
    if kind == "tetra" and _are_quadrilaterals(points, rows):
        kind = "quad"
    raw = RawMesh(points, [(kind, in_vtk_order(points, kind, rows))])
    if edges is not None and edges.ndim == 2 and len(edges) == _EDGE_ROWS and kind == "triangle":
        raw.add("line", _scan.integers(edges[:2].T) - base, _scan.integers(edges[_EDGE_LABEL]))
    return raw


def _spread(points: np.ndarray, rows: np.ndarray) -> float:
    """How large the cells are: the sum of the squared distances from each one's first node to its others."""
    corners = points[rows[:: len(rows) // TELLING_CELLS + 1]]
    return float(np.nan_to_num(np.square(corners - corners[:, :1]).sum(), nan=np.inf))


def _ends_in_labels(points: np.ndarray, rows: np.ndarray, toolbox: bool) -> bool:
    """Whether the last column numbers subdomains. Those are few, where nodes would be about as many as the cells."""
    last = rows[:, -1]
    if rows.shape[1] != 4:
        return len(np.unique(last)) <= max(1, len(rows) // 2) or last.max() < 10
    if len(np.unique(last)) > max(3 if toolbox else 1, len(rows) // 4) or len(rows) < 2:
        return False
    # As a fourth corner, a label would repeat another corner, or be far away, or serve more cells than a corner can.
    inside = np.clip(rows - rows[:, :3].min(), 0, len(points) - 1)
    far = _spread(points, inside) > _FAR * _spread(points, inside[:, :3])
    return bool(far or (rows[:, :3] == last[:, None]).any() or last.max() < rows[:, :3].min())


def _base(points: np.ndarray, rows: np.ndarray, usual: int) -> int:
    """The number of the first point, 0 or 1."""
    low = rows.min()
    high = rows.max()
    if low < 0 or high > len(points) or (low, high) == (0, len(points)):
        raise ValueError(
            f"its cells refer to points {low} to {high}, but there are {len(points)}. "
            "Save the points and cells of one mesh."
        )
    if low == 0 or high == len(points):
        return int(low != 0)
    other = 1 - usual  # neither the first point nor the last is in use
    return other if _spread(points, rows - other) < _CLEARLY_SMALLER * _spread(points, rows - usual) else usual


def _on_edges(points: np.ndarray, rows: np.ndarray, corners: int) -> bool:
    """Whether the nodes after the corners lie about halfway between two of them, as in cells of second order."""
    if rows.shape[1] == corners:
        return True
    if np.isin(rows[:TELLING_CELLS, corners:], rows[:TELLING_CELLS, :corners]).mean() > _MOST_SHARED:
        return False
    nodes = points[rows[:_MEASURED_CELLS]]
    pairs = list(combinations(range(corners), 2))
    middles = nodes[:, pairs].mean(axis=2)
    size = np.linalg.norm(nodes[:, :corners] - nodes[:, :1], axis=2).max(axis=1)
    misses = np.linalg.norm(nodes[:, corners:, None] - middles[:, None], axis=3).min(axis=2)
    return bool(np.median(misses.max(axis=1) - _MOST_CURVATURE * size) < 0)


def _are_quadrilaterals(points: np.ndarray, rows: np.ndarray) -> bool:
    """Whether cells of four points in 3D are a surface: they are flat, or they meet in edges but never in faces."""
    rows = rows[:TELLING_CELLS]
    sides = points[rows[:, 1:]] - points[rows[:, :1]]
    longest = np.linalg.norm(sides, axis=2).max(axis=1)
    flatness = np.abs(np.linalg.det(sides)) / np.maximum(longest**3, 1e-300)
    if len(rows) < 2 or not np.isfinite(flatness).all():
        return False
    faces, edges = (_topology.facets_of(CELLS[name], rows) for name in ("tetra", "quad"))
    share_no_faces = len(_topology.unshared(faces)) == len(faces)
    share_edges = len(_topology.unshared(edges)) < _MOST_FREE_EDGES * len(edges)
    return bool(flatness.max() <= _FLAT or (share_no_faces and share_edges))
