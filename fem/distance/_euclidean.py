"""Straight-line distances, in open or periodic space, searched with k-d trees."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fem.distance._metric import Block, Metric, subsample

_PAIRS_PER_BLOCK = 1 << 19  # a tree returns 24 bytes a pair, so about 12 MB at a time
_ROWS_TO_SIZE_BLOCKS = 256  # a rough count of the pairs in a row is enough for that
_ROWS_TO_COUNT = 4096


class _Straight(Metric):
    def _tree(self, points: np.ndarray) -> "scipy.spatial.cKDTree":
        return scipy.spatial.cKDTree(points, balanced_tree=False)

    def _blocks(self, targets: np.ndarray, sources: np.ndarray, reach: float) -> Iterator[Block]:
        tree = self._tree(sources)
        some = subsample(targets, _ROWS_TO_SIZE_BLOCKS)
        per_row = self._tree(some).count_neighbors(tree, reach) / len(some)
        step = int(_PAIRS_PER_BLOCK / (per_row + 1)) + 1
        for start in range(0, len(targets), step):
            block = self._tree(targets[start : start + step])
            pairs = block.sparse_distance_matrix(tree, reach, output_type="ndarray")
            keys = pairs["i"].astype(np.int64) << 32
            keys |= pairs["j"]
            keys.sort()
            ends = np.searchsorted(keys, np.arange(block.n + 1, dtype=np.int64) << 32)
            yield np.diff(ends), keys.astype(np.int32)  # the cast keeps the low half: the column

    def _count(self, targets: np.ndarray, sources: np.ndarray, reach: float) -> int:
        some = subsample(targets, _ROWS_TO_COUNT)
        return int(self._tree(some).count_neighbors(self._tree(sources), reach)) * len(targets) // len(some)

    def _nearest(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return self._tree(sources).query(targets)[0]


@dataclass(frozen=True)
class Euclidean(_Straight):
    """The length of the straight line between two points.

    >>> fem.Euclidean().between([(0, 0)], [(3, 4)])
    array([5.])
    """

    def get_config(self) -> dict[str, Any]:
        return {"kind": "euclidean", "version": 1}

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        gap = a - b
        return np.sqrt(np.einsum("nd,nd->n", gap, gap))

    def _table(self, a: np.ndarray, b: np.ndarray, far: float) -> np.ndarray:
        return scipy.spatial.distance.cdist(a, b)


@dataclass(frozen=True)
class Periodic(_Straight):
    """The straight-line distance in a space that wraps around.

    >>> fem.Periodic([10, None]).between([(1, 0)], [(9, 0)])
    array([2.])

    Args:
        periods: the period of each axis, or `None` for an axis that does not wrap.
    """

    periods: Sequence[float | None]

    def __post_init__(self) -> None:
        try:
            periods = tuple(None if period is None else float(period) for period in self.periods)
        except (TypeError, ValueError):
            periods = ()
        if not periods or not all(period is None or 0 < period < np.inf for period in periods):
            raise ValueError(
                "Expected a positive period, or None, for each axis, such as Periodic([100, None]), "
                f"but received {self.periods!r}."
            )
        object.__setattr__(self, "periods", periods)

    def get_config(self) -> dict[str, Any]:
        return {"kind": "periodic", "version": 1, "periods": list(self.periods)}

    def _box(self, points: np.ndarray) -> np.ndarray:
        """The periods with 0 for an open axis, as SciPy takes them."""
        if points.shape[1] != len(self.periods):
            raise ValueError(
                f"The metric has {len(self.periods)} periods, but the points have {points.shape[1]} "
                "coordinates. Give one period, or None, for each axis."
            )
        return np.array([period or 0.0 for period in self.periods])

    def _wrap(self, points: np.ndarray) -> np.ndarray:
        wrapped = points.copy()
        for axis, period in enumerate(self._box(points)):
            if period:  # twice, because a tiny negative number wraps to the period itself
                wrapped[:, axis] = points[:, axis] % period % period
        return wrapped

    def _tree(self, points: np.ndarray) -> "scipy.spatial.cKDTree":
        return scipy.spatial.cKDTree(self._wrap(points), balanced_tree=False, boxsize=self._box(points))

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        gap = np.abs(self._wrap(a) - self._wrap(b))
        box = self._box(a)
        return np.linalg.norm(np.where(box > 0, np.minimum(gap, box - gap), gap), axis=1)
