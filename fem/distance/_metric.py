"""What every metric offers, and the checks on its arguments."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

CONFIG_VERSION = 2  # the newest. A config keeps the oldest that can hold it, so that older releases read it too.
_GOLDEN = 0.6180339887498949

Block = tuple[np.ndarray, np.ndarray]  # consecutive rows of a pattern: their lengths, and their columns


class Metric(ABC):
    """A distance between points, given as `(n, d)` arrays."""

    def neighbours(self, targets: ArrayLike, sources: ArrayLike, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """All pairs within `radius`, as CSR `(indptr, indices)`: a row per target, columns ascending."""
        targets, sources = _point_sets(targets, sources)
        reach = _reach(radius, targets, sources)
        indptr = np.zeros(len(targets) + 1, np.int64)
        if not len(targets) or not len(sources):
            return indptr, np.zeros(0, np.int32)
        # Blocks of targets that lie together are searched much faster than scattered ones.
        order = scipy.spatial.cKDTree(targets, leafsize=256, balanced_tree=False).indices
        blocks = list(self._blocks(targets[order], sources, reach))
        indptr[order + 1] = np.concatenate([lengths for lengths, _ in blocks])
        np.cumsum(indptr, out=indptr)
        indices = np.empty(indptr[-1], np.int32)
        end = len(order)
        while blocks:
            lengths, columns = blocks.pop()
            start = end - len(lengths)
            rows = order[start:end]
            shifts = indptr[rows + 1] - np.cumsum(lengths)  # from a row's place in the block to that in the whole
            indices[np.repeat(shifts, lengths) + np.arange(len(columns))] = columns
            end = start
        return indptr, indices

    def count(self, targets: ArrayLike, sources: ArrayLike, radius: float) -> int:
        """The number of pairs within `radius`, without storing them; estimated if there are many targets."""
        targets, sources = _point_sets(targets, sources)
        reach = _reach(radius, targets, sources)
        return self._count(targets, sources, reach) if len(targets) and len(sources) else 0

    def between(self, a: ArrayLike, b: ArrayLike) -> np.ndarray:
        """The distance from each row of `a` to the same row of `b`. Either may be a single row."""
        a, b = _point_sets(a, b)
        if len(a) != len(b) and 1 not in (len(a), len(b)):
            raise ValueError(f"Expected two arrays with as many rows, but received {len(a)} and {len(b)}.")
        return self._between(a, b) if len(a) and len(b) else np.zeros(0)

    def nearest(self, targets: ArrayLike, sources: ArrayLike) -> np.ndarray:
        """Each target's distance to its nearest source; infinite if none can be reached."""
        targets, sources = _point_sets(targets, sources)
        if not len(targets) or not len(sources):
            return np.full(len(targets), np.inf)
        return self._nearest(targets, sources)

    @abstractmethod
    def get_config(self) -> dict[str, Any]:
        """JSON values and NumPy arrays from which `metric_from_config` rebuilds this metric."""

    def _table(self, a: np.ndarray, b: np.ndarray, far: float) -> np.ndarray:
        """The distances from each of a few points `a` to all of `b`. Beyond `far` they may fall short."""
        return np.stack([self.between(point[None], b) for point in a])

    @abstractmethod
    def _blocks(self, targets: np.ndarray, sources: np.ndarray, reach: float) -> Iterable[Block]: ...

    @abstractmethod
    def _count(self, targets: np.ndarray, sources: np.ndarray, reach: float) -> int: ...

    @abstractmethod
    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _nearest(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray: ...


def subsample(points: np.ndarray, most: int) -> np.ndarray:
    """At most `most` rows, picked by the golden ratio so that they never fall in step with a grid."""
    if len(points) <= most:
        return points
    return points[(np.arange(most) * _GOLDEN % 1 * len(points)).astype(np.int64)]


def _points(values: ArrayLike) -> np.ndarray:
    points = np.ascontiguousarray(values, dtype=np.float64)
    if points.ndim != 2 or not points.shape[1]:
        raise ValueError(f"Expected points of shape (n, d), a row each, but received shape {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError("The points hold NaN or infinity. Pass finite coordinates.")
    return points


def _point_sets(a: ArrayLike, b: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a = _points(a)
    b = _points(b)
    if a.shape[1] != b.shape[1]:
        raise ValueError(
            f"Cannot measure between points with {a.shape[1]} and with {b.shape[1]} coordinates. "
            "Give both sets in the same space."
        )
    return a, b


def _reach(radius: float, *point_sets: np.ndarray) -> float:
    """The radius plus a slack above rounding error, so that a grid's ties always count as inside."""
    if not radius >= 0:
        raise ValueError(f"The radius must be zero or more, but received {radius}.")
    size = max(float(np.abs(points).max(initial=0)) for points in point_sets)
    rounding = 1e-14 * size  # some dozens of units in the last place of the coordinates
    return float(radius) * (1 + 1e-9) + rounding
