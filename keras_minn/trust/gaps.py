"""Tell combinations of parameters that lie far from every run, though each is in its range.

Far is twice the largest distance from a run to its nearest other. If the runs vary one parameter at a time, they say
nothing of two together, however near.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from .novelty import spread_evenly

_MOST_PARAMETERS = 32  # among more, all runs lie about equally far apart
_FEWEST_RUNS = 6
_MOST_RUNS = 1000
_RUNS_AT_ONCE = 32  # most points are near one of the first few runs, and need not meet the others
_FAR = 2
_NEVER_FAR = 0.26  # of a parameter's range: a little more than lies between three even levels
_ON_A_LINE = 0.05  # of a parameter's range, from the centre of a plan that varies one at a time
_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Gaps:
    """Where the runs lie.

    Attributes:
        coordinates: the numbers of those that are plain parameters.
        runs: the points of the runs, in those coordinates.
        reach: the distance from the nearest run that is still usual.
        centre: the point that the runs leave in one parameter at a time; empty if they do not.
    """

    coordinates: np.ndarray
    runs: np.ndarray
    reach: float
    centre: np.ndarray

    @classmethod
    def of(cls, coordinates: np.ndarray, points: np.ndarray) -> Self | None:
        """Those of the runs at these points. None if they are too few to tell, or have too many parameters."""
        if not 1 < len(coordinates) <= _MOST_PARAMETERS:
            return None
        distinct = np.random.default_rng(0).permutation(np.unique(points, axis=0))
        if len(distinct) < _FEWEST_RUNS:
            return None
        runs = distinct[spread_evenly(len(distinct), _MOST_RUNS)]
        reach = max(_FAR * _largest_distance(distinct, runs), _NEVER_FAR)

        centre = np.median(distinct, axis=0)
        moved = np.abs(distinct - centre) > _SAME
        is_one_at_a_time = moved.sum(axis=1).max() == 1
        return cls(coordinates, runs, reach, centre if is_one_at_a_time else np.zeros(0))

    @property
    def text(self) -> str:
        """A clause on a point that is `far`."""
        if len(self.centre):
            return "several parameters differ from their base values, but the runs varied only one at a time"
        return "the parameters are each in range, but together they lie far from every run"

    def far(self, points: np.ndarray) -> np.ndarray:
        """For each point, whether it lies in a gap."""
        inside = points.clip(-0.5, 0.5)  # how far it lies out of range is judged elsewhere
        far = np.zeros(len(points), bool)
        if len(self.centre):
            far = np.count_nonzero(np.abs(inside - self.centre) > _ON_A_LINE, axis=1) > 1
        left = np.arange(len(points))
        for start in range(0, len(self.runs), _RUNS_AT_ONCE):
            squares = cdist(self.runs[start : start + _RUNS_AT_ONCE], inside[left], "sqeuclidean")
            left = left[squares.min(axis=0) > self.reach**2]
            if not len(left):
                break
        far[left] = True
        return far


def _largest_distance(points: np.ndarray, runs: np.ndarray) -> float:
    """From one of the distinct `points` to the nearest of the `runs` that is not itself."""
    largest = 0.0
    for some in np.array_split(points, 1 + len(points) // _MOST_RUNS):
        distances = cdist(some, runs)
        distances[distances == 0] = np.inf
        largest = max(largest, distances.min(axis=1).max())
    return largest
