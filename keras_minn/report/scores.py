"""Errors, and the two plain predictors that a surrogate has to beat."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import sparse

from fem import Dataset, FESpace
from fem.norms import norms

from ..numerics.pod import POD
from ..numerics.ridge import PENALTIES, Ridge

Error = Callable[[np.ndarray, np.ndarray], np.ndarray]

# These keep the linear map to a few seconds on a large dataset.
_MOST_SAMPLES, _MOST_HELD, _MOST_RANK, _SKETCH = 5000, 100, 1000, 600


def relative_l2(space: FESpace, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """``|truth - prediction| / |truth|`` for each sample, in the L2 norm of `space`."""
    truth = np.asarray(truth, dtype=np.float64)
    return norms(space.mass_matrix, truth - prediction) / norms(space.mass_matrix, truth)


def mean_error(train: Dataset, test: Dataset, error: Error) -> float:
    """The test error of always answering with the mean training output."""
    mean = train.outputs.mean(axis=0, dtype=np.float64)
    return float(np.mean(error(test.outputs, np.broadcast_to(mean, test.outputs.shape))))


def ridge_error(train: Dataset, test: Dataset, seed: int = 0, error: Error | None = None) -> float:
    """The test error of ridge regression, its penalty tuned on a part of `train`. By default it is relative L2."""
    error = error or partial(relative_l2, train.output_space)
    if len(train) == 1:
        return mean_error(train, test, error)
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(train))[:_MOST_SAMPLES]
    count = min(max(1, len(rows) // 5), _MOST_HELD)
    x, queries = _features(train, rows, test.inputs, rng)
    y = train.outputs[rows]
    refit = count > 0.05 * len(rows)  # or else the held samples would add too little for the cost
    ridge = Ridge(x[count:], y[count:])

    @cache
    def held_error(k: int) -> float:
        errors = error(y[:count], ridge.predict(x[:count], PENALTIES[k]))
        return float(errors[np.isfinite(errors)].sum())  # a truth of zero has no relative error

    near = min(range(1, len(PENALTIES) - 1, 3), key=held_error)
    penalty = PENALTIES[min((near - 1, near, near + 1), key=held_error)]
    predictions = (Ridge(x, y) if refit else ridge).predict(queries, penalty)
    return float(np.mean(error(test.outputs, predictions)))


def _features(
    train: Dataset, rows: np.ndarray, queries: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The training inputs at `rows`, and `queries`, free of units, and projected if they have too many directions."""
    x = np.asarray(train.inputs[rows], np.float64)
    mean, scale = x.mean(axis=0), np.ones(x.shape[1])
    varies = np.ptp(x, axis=0) > 0
    x -= mean
    variance = varies * np.einsum("ij,ij->j", x, x) / len(x)
    for part in train.input_parts:
        # Parameters each have their own unit. The nodes of a field share one, and together weigh as one parameter.
        scale[part.columns] = np.sqrt(variance[part.columns].sum() if part.space else variance[part.columns])
    scale[scale == 0] = np.inf
    x /= scale
    queries = (queries - mean) / scale
    if min(x.shape) <= _MOST_RANK:
        return x, queries
    # Random sums of the samples span their leading directions, and cost nothing beside a decomposition.
    x, each = x.astype(np.float32), np.arange(len(x))
    sums = sparse.csr_array((rng.choice([-1, 1], len(x)).astype(x.dtype), (each % _SKETCH, each))) @ x
    modes = POD(None, sums, tolerance=1e-5).modes.T
    return (x @ modes.astype(np.float32)).astype(np.float64), queries @ modes
