"""Results exported on the deformed mesh. Their points give the answer away, and are no shape to learn from."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fem.formats.rounding import is_rounding
from fem.mesh import Mesh

_DISPLACEMENT = re.compile(r"(?i)(?!.*(mesh|morph|shape|design))(u|d|.*(disp|deform|depl|deflect|verschieb).*)")
_EXAMINED = 4  # samples, spread over all
_EXPLAINED = 1e-2  # of the points' movement, that may be left over by the displacement
_MOST_LEFT_OVER = 0.3  # likewise, however coarsely the coordinates are rounded
_LEAST_MOVE = 1e-6  # of the mesh's extent: less is lost in the digits of its coordinates
_ALIKE = 1e-2  # relative difference between factors that count as one
_ROUND = 2e-3  # a factor this near to one of two digits is that one, since people choose round factors
_FLAT_SHARE = 0.1  # of the boundary's edges, that must become parallel to an axis
_FEWEST_FLAT = 3  # edges, since fewer may become parallel by chance
_LEVEL = 1e-7  # of the mesh's `h`: an edge that rises less is level as it stands
_STEEP = 0.7  # the sine of 45 degrees: an edge that rises more is nearer to another axis
_LEAST_SIZE, _GREATEST_SIZE = 0.3, 3  # of an undeformed mesh, relative to the deformed one


def is_displacement(name: str) -> bool:
    return bool(_DISPLACEMENT.fullmatch(name))


def factor(meshes: Sequence[Mesh], moves: Sequence[np.ndarray]) -> float | None:
    """The factor by which `moves`, a row for each point of a mesh's file, have deformed the meshes, if they have."""
    some = np.unique(np.linspace(0, len(meshes) - 1, _EXAMINED).astype(int))
    examined = [meshes[k] for k in some]
    at_vertices = [moves[k][meshes[k].source_indices, : meshes[k].points.shape[1]] for k in some]
    found = _common_factor(examined, at_vertices) or _flattening_factor(examined, at_vertices)
    if not found:
        return None
    rounded = float(f"{found:.2g}")
    return rounded if abs(rounded - found) < _ROUND * abs(found) else found


def _common_factor(meshes: Sequence[Mesh], moves: Sequence[np.ndarray]) -> float | None:
    """The factor by which `moves`, a row a vertex, turn one mesh into each of these."""
    if len({mesh.points.shape for mesh in meshes}) > 1:
        return None
    points = np.array([mesh.points for mesh in meshes])
    x = points - points.mean(axis=0)
    u = np.array(moves) - np.mean(moves, axis=0)
    if not u.any() or not x.any():
        return None
    found = float(np.vdot(x, u) / np.vdot(u, u))
    movement = np.abs(x).max()
    left_over = np.abs(x - found * u).max()
    extent = np.ptp(points[0], axis=0).max()
    rounded = is_rounding(left_over - _EXPLAINED * movement, _LEAST_MOVE, extent, points)
    explained = rounded and left_over <= _MOST_LEFT_OVER * movement
    return found if explained and _keeps_its_size(meshes[0], found * moves[0]) else None


def _flattening_factor(meshes: Sequence[Mesh], moves: Sequence[np.ndarray]) -> float | None:
    """The factor by which `moves` have bent flat sides of each mesh: parts are drawn with sides along the axes."""
    levelling = [_levelling_factors(mesh, move) for mesh, move in zip(meshes, moves, strict=True)]
    first, _ = levelling[0]
    if len(meshes) < 2 or not len(first):
        return None
    commonest = first[_count_near(first, first).argmax()]
    for factors, edges in levelling:
        if _count_near(factors, commonest) < max(_FEWEST_FLAT, _FLAT_SHARE * edges):
            return None
    found = float(np.median(first[np.abs(first - commonest) <= _ALIKE * abs(commonest)]))
    return found if _keeps_its_size(meshes[0], found * moves[0]) else None


def _levelling_factors(mesh: Mesh, u: np.ndarray) -> tuple[np.ndarray, int]:
    """The sorted factors that each make an edge of the boundary level in one coordinate; and the number of edges."""
    facets = mesh.boundary_facets if mesh.dim == mesh.points.shape[1] else mesh.cells
    pairs = np.array([*combinations(range(facets.shape[1]), 2)], int).reshape(-1, 2)
    a, b = facets[:, pairs].reshape(-1, 2).T
    dx = mesh.points[a] - mesh.points[b]
    du = u[a] - u[b]
    lengths = np.linalg.norm(dx, axis=1, keepdims=True)
    # A side that is steep or level as it stands says nothing.
    tilted = (np.abs(dx) > _LEVEL * mesh.h) & (np.abs(dx) < _STEEP * lengths) & (du != 0)
    return np.sort(dx[tilted] / du[tilted]), len(a)


def _count_near(factors: np.ndarray, near: np.ndarray) -> np.ndarray:
    """How many of the sorted `factors` count as each of those `near`."""
    margin = _ALIKE * np.abs(near)
    return factors.searchsorted(near + margin) - factors.searchsorted(near - margin)


def _keeps_its_size(mesh: Mesh, move: np.ndarray) -> bool:
    """A field that is proportional to the coordinates explains any shape, by shrinking it to nothing."""
    try:
        undeformed = Mesh(mesh.points - move, mesh.cells, cell_type=mesh.cell_type)
    except ValueError:
        return False
    return _LEAST_SIZE < undeformed.measure / mesh.measure < _GREATEST_SIZE
