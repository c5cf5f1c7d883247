"""Results exported on the deformed mesh. Their points give the answer away, and are no shape to learn from."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fem.mesh import Mesh

_DISPLACEMENT = re.compile(r"(?i)(?!.*(mesh|morph|shape|design))(u|d|.*(disp|deform|depl|deflect|verschieb).*)")
_EXPLAINED = 1e-2  # of the points' movement, that may be left over by the displacement
_ALIKE = 1e-2  # relative difference between factors that count as one
_FLAT_SHARE = 0.1  # of the boundary's edges, that must become parallel to an axis
TELLING = 4  # samples that are examined


def is_displacement(name: str) -> bool:
    return bool(_DISPLACEMENT.fullmatch(name))


def common_factor(meshes: Sequence[Mesh], moves: Sequence[np.ndarray]) -> float | None:
    """The factor by which `moves`, a row a vertex, turn one mesh into each of these."""
    if len({mesh.points.shape for mesh in meshes}) > 1:
        return None
    x, u = (np.array(each) - np.mean(each, axis=0) for each in ([mesh.points for mesh in meshes], moves))
    if not u.any() or not x.any():
        return None
    factor = float(np.vdot(x, u) / np.vdot(u, u))
    rounding = 1e-6 * np.abs(meshes[0].points).max()
    explained = np.abs(x - factor * u).max() <= min(_EXPLAINED * np.abs(x).max() + rounding, 0.3 * np.abs(x).max())
    return factor if explained and _keeps_its_size(meshes[0], factor * moves[0]) else None


def flattening_factor(meshes: Sequence[Mesh], moves: Sequence[np.ndarray]) -> float | None:
    """The factor by which `moves` have bent flat sides of each mesh: parts are drawn with sides along the axes."""
    found = [_factors(mesh, u) for mesh, u in zip(meshes, moves, strict=True)]
    first = found[0][0]
    if len(meshes) < 2 or not len(first):
        return None
    factor = float(first[_count(first, first).argmax()])
    shared = all(_count(own, np.array([factor]))[0] >= max(3, _FLAT_SHARE * edges) for own, edges in found)
    factor = float(np.median(first[np.abs(first - factor) <= _ALIKE * abs(factor)]))
    return factor if shared and _keeps_its_size(meshes[0], factor * moves[0]) else None


def _factors(mesh: Mesh, u: np.ndarray) -> tuple[np.ndarray, int]:
    """Those that each make an edge of the boundary level in one coordinate, sorted; and the number of edges."""
    facets = mesh.boundary_facets if mesh.dim == mesh.points.shape[1] else mesh.cells
    pairs = np.array([*combinations(range(facets.shape[1]), 2)], int).reshape(-1, 2)
    a, b = facets[:, pairs].reshape(-1, 2).T
    dx, du = mesh.points[a] - mesh.points[b], u[a] - u[b]
    # A side that is steep or level as it stands says nothing.
    tilted = (np.abs(dx) > 1e-7 * mesh.h) & (np.abs(dx) < 0.7 * np.linalg.norm(dx, axis=1, keepdims=True)) & (du != 0)
    return np.sort(dx[tilted] / du[tilted]), len(a)


def _count(factors: np.ndarray, near: np.ndarray) -> np.ndarray:
    margin = _ALIKE * np.abs(near)
    return factors.searchsorted(near + margin) - factors.searchsorted(near - margin)


def _keeps_its_size(mesh: Mesh, move: np.ndarray) -> bool:
    """A field that is proportional to the coordinates explains any shape, by shrinking it to nothing."""
    try:
        return 0.3 < Mesh(mesh.points - move, mesh.cells, cell_type=mesh.cell_type).measure / mesh.measure < 3
    except ValueError:
        return False
