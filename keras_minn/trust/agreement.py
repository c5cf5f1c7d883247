"""Tell parameters that contradict their mesh, such as a thickness of 4 given with the mesh of a part that has 9.

A regression learns the shape's measures from the parameters. It notices a contradiction in those measures that the
parameters fix, and none in the others, where its own left-out errors are as large as the measures' range.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..numerics.kernel import Kernel, kernel_sum
from .coordinates import EVEN_SPREAD
from .novelty import spread_evenly

_CORRELATION = "matern 9/2"
_RATE = 0.3  # a shape changes slowly with its parameters
_NUGGETS = 1e-8, 1e-5, 1e-2
_FEWEST_RUNS, _MOST_RUNS = 10, 300
_FIXED = 0.15  # the largest left-out error of a measure that the parameters fix, over its range
_ERRORS = 3  # so many times that error is still no contradiction


class Contradiction(NamedTuple):
    """The samples whose parameters do not fit their mesh, and a clause on the first."""

    rows: np.ndarray
    text: str


@dataclass(frozen=True, eq=False)
class Agreement:
    """The regression, in the arrays that `kernel_sum` takes.

    Attributes:
        coordinates: the numbers of those that are plain parameters.
        guard: the number of the one that watches the shape's measures.
        tolerances: how far each measure may lie from what the parameters imply.
    """

    coordinates: np.ndarray
    guard: int
    tolerances: np.ndarray
    rates: np.ndarray
    centres: np.ndarray
    amounts: np.ndarray
    slopes: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(
        cls, coordinates: np.ndarray, guard: int, points: np.ndarray, measures: np.ndarray, margins: np.ndarray
    ) -> Self | None:
        """That of the runs. Another mesh of one shape may change its measures by `margins`. None if none is fixed."""
        _, distinct = np.unique(np.hstack([points, measures]), axis=0, return_index=True)
        if not len(coordinates) or len(distinct) < _FEWEST_RUNS:
            return None
        some = distinct[spread_evenly(len(distinct), _MOST_RUNS)]
        x = points[some] / EVEN_SPREAD
        mean = measures.mean(axis=0)
        rates = np.full(x.shape[1], _RATE)
        kernels = [Kernel(_CORRELATION, rates, 0 * rates, 1.0, nugget) for nugget in _NUGGETS]
        fits = [kernel.fit(x, measures[some] - mean) for kernel in kernels]

        # Each measure takes the nugget that suits it.
        errors = np.array([np.abs(residuals).max(axis=0) for _, residuals in fits])
        best = errors.argmin(axis=0)
        amounts, slopes, offset = (
            np.choose(best, [fitted[name] for fitted, _ in fits]) for name in ("amounts", "slopes", "offset")
        )
        least = errors.min(axis=0)
        is_fixed = least < _FIXED * np.ptp(measures, axis=0)
        if not is_fixed.any():
            return None
        tolerances = np.where(is_fixed, _ERRORS * least + margins, np.inf)
        return cls(coordinates, guard, tolerances, rates, x * rates, amounts, slopes, offset + mean)

    def contradiction(self, points: np.ndarray, measures: np.ndarray, names: Sequence[str]) -> Contradiction | None:
        """Where the parameters at these points imply other `measures`, which have a row for each and these `names`."""
        implied = kernel_sum(points / EVEN_SPREAD, _CORRELATION, vars(self))
        excess = np.abs(measures - implied) / self.tolerances
        rows = np.flatnonzero(excess.max(axis=1) > 1)
        if not len(rows):
            return None
        worst = rows[0], excess[rows[0]].argmax()
        text = (
            f"the parameters contradict the mesh: {names[worst[1]]} is {measures[worst]:.4g}, but in training they "
            f"went with about {implied[worst]:.4g}; check that they belong to this mesh"
        )
        return Contradiction(rows, text)
