"""Split-conformal bounds on the error of a prediction.

The errors of `n` held-out samples and of a new one from the same source are equally likely to come in any order.
So the new one is at most the k-th smallest of the others with probability k / (n + 1), whatever the model.

Errors are ranked relative to the size of their prediction, so that a larger field gets a larger bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from fem import Dataset, FESpace
from fem.norms import norms

from ..surrogate.surrogate import Surrogate, predict

if TYPE_CHECKING:
    import keras

# Added to every size, as a share of the mean size, so that a prediction near zero keeps a bound.
_FLOOR = 0.25
_SCORES_AT_ONCE = 1_000_000
_ROUNDING = 1e-9  # 0.07 * 100 is a little over 7


@dataclass(frozen=True, eq=False)
class Calibration:
    """The L2 norms of held-out samples' errors and of their predictions."""

    errors: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, held_out: Dataset, predictions: np.ndarray) -> Self:
        space, predictions = held_out.output_space, np.asarray(predictions, np.float64)
        errors, sizes = norms(space.mass_matrix, held_out.outputs - predictions), norms(space.mass_matrix, predictions)
        finite = np.isfinite(errors) & np.isfinite(sizes)
        return cls(np.where(finite, errors, np.inf), np.where(finite, sizes, 0))

    def bound(self, space: FESpace, predictions: ArrayLike, coverage: float) -> np.ndarray:
        values = np.asarray(predictions)
        if values.ndim not in (1, 2) or values.shape[-1] != space.dim:
            raise ValueError(
                f"Expected the model's predictions, of shape (samples, {space.dim}); received {values.shape}."
            )
        return self.at_sizes(norms(space.mass_matrix, values.reshape(-1, space.dim)), coverage).reshape(
            values.shape[:-1]
        )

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
            bounds[rows] = np.partition(scores, rank - 1, axis=1)[:, rank - 1] * (sizes[rows] + floor)
        return bounds


def conformal_rank(count: int, coverage: float) -> int:
    """Which of `count` sorted scores, counting from 1, a new one stays under with probability `coverage`."""
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise ValueError(f"The coverage must lie between 0 and 1, such as 0.9; received {coverage!r}.")
    rank = max(1, math.ceil(coverage * (count + 1) - _ROUNDING))
    if rank > count:
        needed = math.ceil((coverage - _ROUNDING) / (1 - coverage))
        raise ValueError(
            f"A bound with coverage {coverage:g} needs at least {needed} test samples, but there are {count}. "
            f"Hold more samples out of training, or ask for a coverage of at most {1000 * count // (count + 1) / 1000}."
        )
    return rank


class ErrorBound:
    """A calibrated bound on the L2 norm of a prediction's error.

    >>> surrogate, held_out = minn.load(folder), fem.Dataset.load(folder / "test.npz")
    >>> bound = minn.ErrorBound(surrogate, held_out)
    >>> bound(surrogate.predict(held_out.inputs[:3]), coverage=0.9).shape
    (3,)

    Args:
        model: a trained Keras model, or a `Surrogate`.
        held_out: samples that neither trained the model nor chose it, its settings or its last epoch.

    `bound(predictions, coverage=0.9)` gives a number for each prediction, in the unit of `space.norm`. For a new
    sample from the same source as `held_out`, the true error is within it with probability at least `coverage`.
    """

    def __init__(self, model: keras.Model | Surrogate, held_out: Dataset) -> None:
        if not isinstance(held_out, Dataset):
            raise TypeError(f"`held_out` must be a fem.Dataset; received {type(held_out).__name__}.")
        predictions = predict(model, held_out.inputs)
        if predictions.shape != held_out.outputs.shape:
            raise ValueError(
                f"The model gives outputs of shape {predictions.shape}, but the held-out ones have shape "
                f"{held_out.outputs.shape}. Pass samples of the kind that it was trained on."
            )
        self._space, self._calibration = held_out.output_space, Calibration.of(held_out, predictions)

    def __call__(self, predictions: ArrayLike, coverage: float = 0.9) -> np.ndarray:
        """The bound for each row of `predictions`. It takes `coverage / (1 - coverage)` held-out samples or more."""
        return self._calibration.bound(self._space, predictions, coverage)
