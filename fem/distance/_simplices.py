"""The search for the point of a simplex mesh that is nearest to a given one."""

from itertools import combinations

import numpy as np
import scipy

from fem.mesh import Mesh

_MARGIN = 0.05  # of the mesh's diagonal: how far outside it a point may lie, if that is more than a cell
_INSIDE = 1e-10  # of the smallest cell's radius: a point that lies nearer to a cell is in it
_PAIRS_AT_ONCE = 200_000  # of a point and a cell, which bounds the memory


def barycentric_gradients(corners: np.ndarray) -> np.ndarray:
    """The gradients of the barycentric coordinates within simplices `(m, corners, d)`, in the same shape."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == edges.shape[2]:
        rest = np.linalg.inv(edges).transpose(0, 2, 1)
    else:
        rest = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges)
    return np.concatenate([-rest.sum(1, keepdims=True), rest], axis=1)


class Locator:
    """Finds, for any point, the nearest point of a simplex mesh and a cell that holds it.

    What it holds and returns is relative to `centre`, since map coordinates would drown the tolerances.
    """

    def __init__(self, mesh: Mesh, cells: np.ndarray) -> None:
        self.centre = mesh.points.mean(0)
        self.margin = max(mesh.h, _MARGIN * float(np.linalg.norm(np.ptp(mesh.points, axis=0))))
        self.corners = (mesh.points - self.centre)[cells]
        self.gradients = barycentric_gradients(self.corners)
        centres = self.corners.mean(1)
        self.radii = np.linalg.norm(self.corners - centres[:, None], axis=2).max(1)
        self.tree = scipy.spatial.cKDTree(centres)

    def __call__(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if given.shape[1] != len(self.centre):
            raise ValueError(
                f"The metric's mesh has {len(self.centre)} coordinates, but the points have "
                f"{given.shape[1]}. Give Geodesic a mesh of the same domain."
            )
        points = given - self.centre
        # Points far away are refused first, since the search for their nearest cell can be long.
        gaps = self.tree.query(points)[0] - self.radii.max()
        if gaps.max() <= self.margin:
            cell, feet = self._search(points)
            gaps = np.linalg.norm(feet - points, axis=1)
        if gaps.max() > self.margin:
            raise ValueError(
                f"The point {given[gaps.argmax()].tolist()} lies far outside the metric's mesh. "
                "Give Geodesic a mesh of the same domain, in the same units."
            )
        return cell, feet

    def _search(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest cell, and the nearest point in that."""
        cell = np.zeros(len(points), np.int64)
        foot = points.copy()
        gap = np.full(len(points), np.inf)
        tiny = _INSIDE * self.radii.min()
        widest = self.radii.max()
        todo = np.arange(len(points))
        seen = 0
        while len(todo) and seen < self.tree.n:
            k = min(max(4 * seen, 2), self.tree.n)
            unsure = []
            for rows in np.array_split(todo, len(todo) * k // _PAIRS_AT_ONCE + 1):
                away, near = self.tree.query(points[rows], range(1, k + 1))
                # Trying the few nearest cells first rules most others out by their bounding spheres.
                row, column = np.nonzero(away - self.radii[near] < gap[rows, None])
                tried = near[row, column]
                row = rows[row]
                feet = project(points[row], self.corners[tried], self.gradients[tried])
                gaps = np.linalg.norm(feet - points[row], axis=1)
                order = np.lexsort((gaps, row))
                best = order[np.diff(row[order], prepend=-1) > 0]
                best = best[gaps[best] < gap[row[best]]]
                improved = row[best]
                cell[improved] = tried[best]
                foot[improved] = feet[best]
                gap[improved] = gaps[best]
                unsure.append(rows[(gap[rows] > tiny) & (away[:, -1] - widest < gap[rows])])
            todo = np.concatenate(unsure)
            seen = k
        return cell, np.where(gap[:, None] > tiny, foot, points)


def project(points: np.ndarray, corners: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The point of each simplex nearest to the same row of `points`."""
    weights = np.einsum("nkd,nd->nk", gradients, points - corners[:, 0])
    weights[:, 0] += 1
    feet = corners[:, 0] + np.einsum("nk,nkd->nd", weights, corners - corners[:, :1])
    gap = np.full(len(points), np.inf)
    size = corners.shape[1]
    for opposite, facet in zip(reversed(range(size)), combinations(range(size), size - 1), strict=True):
        rows = np.flatnonzero(weights[:, opposite] < -1e-12)
        sides = corners[rows][:, facet]
        found = sides[:, 0] if size == 2 else project(points[rows], sides, barycentric_gradients(sides))
        gaps = np.linalg.norm(found - points[rows], axis=1)
        closer = gaps < gap[rows]
        feet[rows[closer]] = found[closer]
        gap[rows[closer]] = gaps[closer]
    return feet
