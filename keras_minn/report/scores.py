"""Errors, and the two plain predictors that a surrogate has to beat."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from fem import Dataset, FESpace
from fem.output import Output
from fem.shapes import have_same_cells, stacked

from ..numerics.pod import POD
from ..numerics.ridge import PENALTIES, Ridge

Error = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from truths and predictions to an error a sample

# These keep the linear map to a few seconds on a large dataset.
_MOST_SAMPLES, _MOST_HELD, _MOST_RANK, _SKETCH = 5000, 100, 1000, 600
_VALUES_AT_ONCE = 2_000_000  # that are copied to float64


def relative_l2(space: FESpace, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """``|truth - prediction| / |truth|`` for each sample, in the L2 norm of `space`."""
    return Output("", space, np.asarray(truth)).errors(np.broadcast_to(prediction, np.shape(truth)))


def errors_of(output: Output, predictions: np.ndarray, error: Error | None) -> np.ndarray:
    """By default they are relative L2 errors."""
    with np.errstate(all="ignore"):
        predictions = predictions.reshape(output.values.shape)
        return output.errors(predictions) if error is None else np.asarray(error(output.values, predictions))


def comparable(output: Output) -> bool:
    """Whether a column means the same in every sample. On meshes of their own, only each component has a mean."""
    return output.meshes is None or have_same_cells(output.meshes)


def mean_error(train: Dataset, test: Dataset, error: Error | None = None) -> float:
    """The test error of always answering with the mean training output. Both hold one output, at the same steps."""
    (known,), (truth,) = train.output_parts, test.output_parts
    if not comparable(known):
        each = np.concatenate(list(known.values)).reshape(-1, known.space.components).mean(axis=0, dtype=np.float64)
        return float(np.mean(errors_of(truth, stacked([np.resize(each, len(row)) for row in truth.values]), error)))
    mean = known.values.mean(axis=0, dtype=np.float64)
    return float(np.mean(errors_of(truth, np.broadcast_to(mean, truth.values.shape), error)))


def ridge_error(train: Dataset, test: Dataset, seed: int = 0, error: Error | None = None) -> float:
    """Likewise of ridge regression, its penalty tuned on a part of `train`."""
    if len(train) == 1:
        return mean_error(train, test, error)
    (known,), (truth,), rng = train.output_parts, test.output_parts, np.random.default_rng(seed)
    rows = rng.permutation(len(train))[:_MOST_SAMPLES]
    count = min(max(1, len(rows) // 5), _MOST_HELD)
    x, queries = _features(train, rows, test.inputs, rng)
    refit = count > 0.05 * len(rows)  # or else the held samples would add too little for the cost
    held, ridge = known.take(rows[:count]), _linear_map(x[count:], known.rows, rows[count:])

    @cache
    def held_error(k: int) -> float:
        errors = errors_of(held, ridge(x[:count], PENALTIES[k]), error)
        return float(errors[np.isfinite(errors)].sum())

    near = min(range(1, len(PENALTIES) - 1, 3), key=held_error)
    penalty = PENALTIES[min((near - 1, near, near + 1), key=held_error)]
    predictions = (_linear_map(x, known.rows, rows) if refit else ridge)(queries, penalty)
    return float(np.mean(errors_of(truth, predictions, error)))


def _linear_map(x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> Callable[[np.ndarray, float], np.ndarray]:
    """From `x` to `y[rows]`, by inputs and a penalty. A long sample is predicted as a weighted sum of those rows."""
    if y.shape[1] <= 10 * len(rows):
        return Ridge(x, y[rows]).predict
    ridge, size = Ridge(x, np.eye(len(rows))), max(1, _VALUES_AT_ONCE // len(rows))

    def predict(queries: np.ndarray, penalty: float) -> np.ndarray:
        weights, predictions = ridge.predict(queries, penalty), np.empty((len(queries), y.shape[1]), y.dtype)
        for at in range(0, y.shape[1], size):
            predictions[:, at : at + size] = weights @ y[rows, at : at + size]
        return predictions

    return predict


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
        own = variance[part.columns]
        scale[part.columns] = np.sqrt(own.sum() if part.space or part.loads else own)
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
