"""Cells as VTK wants them: the right way out, and with their further nodes in its order.

Formats disagree on that order, and bare arrays do not state theirs, so it is found from where the nodes lie.
"""

import numpy as np
import scipy

from fem import _topology
from fem._cells import KINDS, Block, kind_of
from fem.formats.raw import TELLING_CELLS

_EDGES = {
    "line": "01",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
}
# For each node after the corners, the corners that it lies between. Of other cells, only corners are written.
_BETWEEN = {
    **{f"{kind}{KINDS[kind][1] + len(edges.split())}": edges for kind, edges in _EDGES.items()},
    "quad9": _EDGES["quad"] + " 0123",
    "hexahedron27": _EDGES["hexahedron"] + " 0347 1256 0145 2367 0123 4567 01234567",
}
SECOND_ORDER = tuple(_BETWEEN)
_MIRRORS = {
    "tetra": [0, 2, 1, 3],
    "pyramid": [0, 3, 2, 1, 4],
    "wedge": [0, 2, 1, 3, 5, 4],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}


def corners_of_nodes(name: str) -> list[list[int]]:
    """For each node of a cell of second order, in VTK's order, the corner that it is or those that it lies between."""
    own = [[corner] for corner in range(KINDS[kind_of(name)][1])]
    return own + [list(map(int, corners)) for corners in _BETWEEN[name].split()]


def for_vtk(points: np.ndarray, block: Block) -> Block:
    """The same cells in the same order, with the nodes of each as VTK wants them."""
    name, rows = block
    kind = kind_of(name)
    if kind not in KINDS or name.startswith("VTK_"):
        return block
    count = KINDS[kind][1]
    if name not in _BETWEEN:
        name = kind
        rows = rows[:, :count]
    rows = rows.copy()
    inverted = np.zeros(len(rows), bool)
    if kind in _MIRRORS:
        inverted = _volumes(points[rows[:, :count]], kind) < 0
        rows[inverted, :count] = rows[inverted][:, _MIRRORS[kind]]
    if name in _BETWEEN:
        # Mirrored cells need another order than the rest.
        for chosen in (np.flatnonzero(inverted), np.flatnonzero(~inverted)):
            if len(chosen):
                order = _further(points[rows[chosen[:TELLING_CELLS]]], name, count)
                rows[chosen, count:] = rows[chosen, count:][:, order]
    return name, rows


def _volumes(corners: np.ndarray, kind: str) -> np.ndarray:
    """Multiples of the signed volumes, from the faces."""
    local = corners - corners.mean(axis=1, keepdims=True)
    total = np.zeros(len(corners))
    for face in _topology.faces(kind):
        around = local[:, face]
        normal = np.cross(around, np.roll(around, -1, axis=1)).sum(axis=1)
        total += (normal * around.mean(axis=1)).sum(axis=1)
    return total


def _further(nodes: np.ndarray, name: str, count: int) -> np.ndarray:
    """For each of VTK's places after the corners, the node that is nearest to it over all these cells."""
    places = [nodes[:, corners].mean(axis=1, keepdims=True) for corners in corners_of_nodes(name)[count:]]
    sizes = np.ptp(nodes, axis=1).max(axis=1, keepdims=True)
    costs = [(np.linalg.norm(nodes[:, count:] - place, axis=2) / sizes).sum(axis=0) for place in places]
    return scipy.optimize.linear_sum_assignment(np.nan_to_num(costs))[1]
