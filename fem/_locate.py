"""Finding the cell that holds a point."""

from itertools import chain

import numpy as np
import scipy

from fem._cells import CELLS
from fem.mesh import Mesh

_ROUNDING = 1e-9  # of a cell's diameter
_MOST_NEWTON_STEPS = 20  # a simplex needs one, and other cells a handful
_TINY = 1e-13  # in reference coordinates: a little more than rounding
_CHUNK = 20_000  # points at a time, which bounds the memory for their candidate cells


class Locator:
    """Tries the cell with the nearest centre, then every cell whose bounding ball holds the point."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.cell = CELLS[mesh.cell_type]
        corners = mesh.points[mesh.cells]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        self.tree = scipy.spatial.cKDTree(centres, balanced_tree=False)
        # A tree for each size of cell keeps searches short on a graded mesh.
        sizes = np.floor(np.log2(radii.max() / radii))
        self.groups = []
        for size in np.unique(sizes):
            cells = np.flatnonzero(sizes == size)
            tree = self.tree
            if len(cells) < len(centres):
                tree = scipy.spatial.cKDTree(centres[cells], balanced_tree=False)
            self.groups.append((cells, tree, radii[cells].max()))

    def __call__(self, points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell and reference coordinates. `tolerance` is a share of the cell's diameter."""
        cells = np.zeros(len(points), np.int64)
        xi = np.zeros((len(points), self.cell.dim))
        gaps = np.zeros(len(points))
        for start in range(0, len(points), _CHUNK):
            part = slice(start, start + _CHUNK)
            cells[part], xi[part], gaps[part] = self._search(points[part], tolerance)
        outside = np.flatnonzero(gaps > tolerance + _ROUNDING)
        if len(outside):
            raise ValueError(
                f"Point {outside[0]}, {points[outside[0]].tolist()}, lies outside the mesh "
                f"({len(outside)} of {len(points)} do). Leave such points out, or raise `tolerance` "
                f"(now {tolerance:g} cell diameters) to take the value at the mesh's edge."
            )
        return cells, xi

    def _search(self, points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's nearest cell, its reference coordinates there, and the gap in diameters of that cell."""
        diameters = self.mesh.cell_diameters
        cells = np.minimum(self.tree.query(points)[1], len(diameters) - 1)
        xi, distances = self._project(points, cells)
        distances[distances > (tolerance + _ROUNDING) * diameters[cells]] = np.inf
        for members, tree, radius in self.groups:
            lost = np.flatnonzero(distances > _ROUNDING * diameters[cells])
            found = tree.query_ball_point(points[lost], radius * (1 + 2 * (tolerance + _ROUNDING)))
            asked = np.repeat(lost, [len(row) for row in found])
            tried = members[np.fromiter(chain.from_iterable(found), np.int64)]
            where, gaps = self._project(points[asked], tried)
            gaps[gaps > (tolerance + _ROUNDING) * diameters[tried]] = np.inf
            order = np.lexsort((gaps, asked))
            best = order[np.unique(asked[order], return_index=True)[1]]
            best = best[gaps[best] < distances[asked[best]]]
            improved = asked[best]
            cells[improved] = tried[best]
            xi[improved] = where[best]
            distances[improved] = gaps[best]
        return cells, xi, distances / diameters[cells]

    def _project(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reference coordinates in `cells` near `points`, by Newton's method, and the distance left."""
        corners = self.mesh.points[self.mesh.cells[cells]]
        points = points - corners[:, 0]
        corners = corners - corners[:, :1]
        xi = np.repeat(self.cell.centre, len(points), axis=0)

        def miss() -> np.ndarray:
            return points - np.einsum("pv,pvd->pd", self.cell.values(xi), corners)

        for _ in range(1 if self.cell.is_simplex else _MOST_NEWTON_STEPS):
            tangents = self.cell.gradients(xi) @ corners
            left = tangents.swapaxes(1, 2)
            right = miss()[:, :, None]
            if self.cell.dim < points.shape[1]:
                # On a surface or a curve, take the least-squares step.
                left = tangents @ left
                right = tangents @ right
            elif not self.cell.is_simplex:
                # A corner of 180 degrees is singular.
                left = left + _TINY * self.mesh.cell_diameters[cells, None, None] * np.eye(self.cell.dim)
            previous = xi
            xi = self.cell.clip(xi + np.linalg.solve(left, right)[:, :, 0])
            if np.abs(xi - previous).max(initial=0) < _TINY:
                break
        return xi, np.linalg.norm(miss(), axis=1)
