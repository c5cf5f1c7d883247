"""A quick search for the nearest of many simplices, in a space of any dimension.

It tries only those with the nearest centres, and refuses no point. That suits points that lie on or near the simplices.
"""

from dataclasses import dataclass

import numpy as np
import scipy

_TRIED = 8  # simplices for each point
_TRIED_IF_OUTSIDE = 40
_INSIDE = 1e-6  # of a simplex's size
_FLAT = 1e-12  # of a simplex's squared size: lets it repeat a corner, and so stand for one of a lower dimension
_POINTS_AT_ONCE = 4000  # which bounds the memory


@dataclass(frozen=True, eq=False)
class Feet:
    """For each point: its nearest simplex, the `weights` of that one's corners at the foot, and the distance there."""

    simplices: np.ndarray
    weights: np.ndarray
    gaps: np.ndarray

    def of(self, at_corners: np.ndarray) -> np.ndarray:
        """Interpolate values that are given as `(simplices, corners, components)`."""
        return np.einsum("pk,pkd->pd", self.weights, at_corners[self.simplices])


class Nearest:
    """The search among simplices with these `corners`, `(simplices, corners, axes)`.

    Attributes:
        sizes: about the diameter of each.
    """

    def __init__(self, corners: np.ndarray) -> None:
        self._origins = corners[:, 0]
        self._edges = corners[:, 1:] - corners[:, :1]
        grams = self._edges @ self._edges.swapaxes(1, 2)
        squares = np.einsum("sii->s", grams)
        ridge = np.where(squares > 0, _FLAT * squares, 1)
        self._duals = np.linalg.solve(grams + ridge[:, None, None] * np.eye(grams.shape[1]), self._edges)
        self._grams = grams
        self.sizes = np.sqrt(squares)
        self._tree = scipy.spatial.cKDTree(corners.mean(axis=1), balanced_tree=False)

    @property
    def slopes(self) -> np.ndarray:
        """The gradient of each corner's weight, in the shape of the corners."""
        return np.concatenate([-self._duals.sum(axis=1, keepdims=True), self._duals], axis=1)

    @property
    def measures(self) -> np.ndarray:
        """The measure of each simplex, up to a factor that all share."""
        return np.sqrt(np.abs(np.linalg.det(self._grams)))

    def __call__(self, points: np.ndarray, tried: int = _TRIED) -> Feet:
        starts = range(0, max(len(points), 1), _POINTS_AT_ONCE)
        parts = [self._search(points[start : start + _POINTS_AT_ONCE], tried) for start in starts]
        return Feet(*map(np.concatenate, zip(*parts, strict=True)))

    def holding(self, points: np.ndarray) -> Feet:
        """The same for points that mostly lie inside a simplex. Those that do not get a wider search."""
        feet = self(points, 2)
        for tried in _TRIED, _TRIED_IF_OUTSIDE:
            outside = np.flatnonzero(feet.gaps > _INSIDE * self.sizes[feet.simplices])
            better = self(points[outside], tried)
            feet.simplices[outside] = better.simplices
            feet.weights[outside] = better.weights
            feet.gaps[outside] = better.gaps
        return feet

    def _search(self, points: np.ndarray, tried: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        _, near = self._tree.query(points, range(1, min(tried, self._tree.n) + 1))
        offsets = points[:, None] - self._origins[near]
        others = np.einsum("ptkd,ptd->kpt", self._duals[near], offsets)
        weights = np.maximum(np.concatenate([1 - others.sum(axis=0)[None], others]), 0)
        weights /= weights.sum(axis=0)
        misses = offsets - np.einsum("kpt,ptkd->ptd", weights[1:], self._edges[near])
        squares = np.einsum("ptd,ptd->pt", misses, misses)
        rows = np.arange(len(points))
        best = squares.argmin(axis=1)
        return near[rows, best], weights[:, rows, best].T, np.sqrt(squares[rows, best])
