"""Split-conformal bounds on the error of a prediction.

The errors of `n` held-out samples and of a new one from the same source are equally likely to come in any order.
So the new one is at most the k-th smallest of the others with probability k / (n + 1), whatever the model.

Errors are ranked relative to the size of their prediction, so that a larger field gets a larger bound.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fem.output import Output

# Added to every size, as a share of the mean size, so that a prediction near zero keeps a bound.
_FLOOR = 0.25
_SCORES_AT_ONCE = 1_000_000
_ROUNDING = 1e-9  # 0.07 * 100 is a little over 7


@dataclass(frozen=True, eq=False)
class Calibration:
    """The L2 norms of held-out samples' errors and of their predictions. A run's steps are summed inside the norm.

    Runs were compared on the first `steps[0]` of the model's `steps[1]`. Steady samples have no `steps`.
    """

    errors: np.ndarray
    sizes: np.ndarray
    steps: tuple[int, ...] = ()

    @classmethod
    def of(cls, held_out: Output, predictions: np.ndarray, times: np.ndarray | None = None) -> Self:
        """The calibration by these predictions. `times` are those of the model."""
        with np.errstate(all="ignore"):
            errors = np.sqrt(held_out.missed(predictions).sum(axis=1))
            sizes = np.sqrt(held_out.squares(predictions).sum(axis=1))
        diverged = ~(np.isfinite(errors) & np.isfinite(sizes))
        errors[diverged] = np.inf
        sizes[diverged] = 0
        if held_out.times is None:
            return cls(errors, sizes)
        model_steps = held_out.steps if times is None else len(times)
        return cls(errors, sizes, (held_out.steps, model_steps))

    def bound(self, output: Output, predictions: ArrayLike, coverage: float) -> np.ndarray:
        """The bound for each of some predictions of `output`, or for a single one."""
        sizes = self.sizes_of(output, predictions)
        return self.at_sizes(sizes.ravel(), coverage).reshape(sizes.shape)

    def sizes_of(self, output: Output, predictions: ArrayLike) -> np.ndarray:
        """The norm of each of some predictions, or of a single one, over the steps that were compared."""
        values = np.asarray(predictions)
        shape = self._sample_shape(output, values)
        squares = output.squares(values.reshape(-1, *shape))
        compared_steps = min(self.steps, default=1)
        return np.sqrt(squares[:, :compared_steps].sum(axis=1)).reshape(values.shape[: -len(shape)])

    def at_sizes(self, sizes: np.ndarray, coverage: float) -> np.ndarray:
        """The bounds for predictions of these norms."""
        count = len(self.errors)
        rank = conformal_rank(count, coverage)
        bounds = np.full(len(sizes), np.inf)
        finite = np.flatnonzero(np.isfinite(sizes))
        for rows in np.array_split(finite, 1 + len(finite) * count // _SCORES_AT_ONCE):
            # The mean includes the new sample: all n + 1 are then treated alike, and the guarantee stays exact.
            floor = _FLOOR * (self.sizes.sum() + sizes[rows]) / (count + 1)
            floor[floor == 0] = 1
            scores = self.errors / (self.sizes + floor[:, None])
            ranked = np.partition(scores, rank - 1, axis=1)[:, rank - 1]
            bounds[rows] = ranked * (sizes[rows] + floor)
        return bounds

    def _sample_shape(self, output: Output, values: np.ndarray) -> tuple[int, ...]:
        """The shape of one sample among `values`. A run may have the compared steps, or all of the model's."""
        allowed: list[tuple[int, ...]] = [(output.dim,)]
        if self.steps:
            allowed = [(steps, output.dim) for steps in self.steps]
        for shape in allowed:
            if holds_samples(values, shape):
                return shape
        when = " at its own times" if self.steps else ""
        raise ValueError(
            f"Expected the model's predictions{when}, of shape {batch_shape(allowed[-1])}; received {values.shape}."
        )


def holds_samples(values: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether `values` are one sample of this shape, or have a row for each of several."""
    return shape in (values.shape, values.shape[1:])


def batch_shape(shape: tuple[int, ...]) -> str:
    """How messages write the shape of several samples."""
    lengths = ", ".join(map(str, shape))
    return f"(samples, {lengths})"


def conformal_rank(count: int, coverage: float) -> int:
    """Which of `count` sorted scores, counting from 1, a new one stays under with probability `coverage`."""
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise ValueError(f"The coverage must lie between 0 and 1, such as 0.9; received {coverage!r}.")
    rank = max(1, math.ceil(coverage * (count + 1) - _ROUNDING))
    if rank > count:
        needed = math.ceil((coverage - _ROUNDING) / (1 - coverage))
        raise ValueError(
            f"A bound with coverage {coverage:g} needs at least {needed} test samples, but there are {count}. "
            f"Hold more samples out of training, or ask for a coverage of at most {highest_coverage(count, 3)}."
        )
    return rank


def highest_coverage(count: int, decimals: int) -> float:
    """The highest coverage that `count` held-out samples allow, rounded down."""
    scale = 10**decimals
    return scale * count // (count + 1) / scale
