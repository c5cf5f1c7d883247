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
_MOST_SAMPLES = 5000
_MOST_HELD = 100  # samples that choose the penalty
_MOST_JUDGED = 20_000  # values of a step that choose it
_MOST_RANK = 1000  # of the inputs; beyond it they are projected
_SKETCH = 600  # directions that they are projected on
_NEGLIGIBLE = 1e-5  # of the variation: directions that hold less are left out
_VALUES_AT_ONCE = 2_000_000  # that are copied to float64

_ONE_HELD_IN = 5  # samples
_WORTH_A_REFIT = 0.05  # the least share of held samples; fewer would add too little for the cost
_LONG = 10  # a sample is long if it has this many times more values than there are samples


def relative_l2(space: FESpace, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """``|truth - prediction| / |truth|`` for each sample, in the L2 norm of `space`."""
    return Output("", space, np.asarray(truth)).errors(np.broadcast_to(prediction, np.shape(truth)))


def errors_of(output: Output, predictions: np.ndarray, error: Error | None) -> np.ndarray:
    """The `error` of each sample's prediction; by default the relative L2 error."""
    with np.errstate(all="ignore"):
        predictions = predictions.reshape(output.values.shape)
        return output.errors(predictions) if error is None else np.asarray(error(output.values, predictions))


def comparable(output: Output) -> bool:
    """Whether a column means the same in every sample, which it does not in a field that is meshed anew."""
    return output.space is None or output.meshes is None or have_same_cells(output.meshes)


def mean_error(train: Dataset, test: Dataset, error: Error | None = None) -> float:
    """The test error of always answering with the mean training output. Both hold one output, at the same steps."""
    (known,) = train.output_parts
    (truth,) = test.output_parts
    if comparable(known):
        mean = known.values.mean(axis=0, dtype=np.float64)
        predictions = np.broadcast_to(mean, truth.values.shape)
    else:
        predictions = _means_of_components(known, truth)
    return float(np.mean(errors_of(truth, predictions, error)))


def _means_of_components(known: Output, truth: Output) -> np.ndarray:
    """The mean of each component at each step, over all nodes of `known`, given at every node of `truth`."""
    shape = known.steps, -1, known.space.components
    all_nodes = np.concatenate([values.reshape(shape) for values in known.values], axis=1)
    means = all_nodes.mean(axis=1, keepdims=True, dtype=np.float64)
    predictions = []
    for values in truth.values:
        at_each_node = np.broadcast_to(means, values.reshape(shape).shape)
        predictions.append(at_each_node.reshape(values.shape))
    return stacked(predictions)


def ridge_error(train: Dataset, test: Dataset, seed: int = 0, error: Error | None = None) -> float:
    """The test error of ridge regression, whose penalty is tuned on a part of `train`. Both hold one output."""
    if len(train) == 1:
        return mean_error(train, test, error)
    (known,) = train.output_parts
    (truth,) = test.output_parts
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(train))[:_MOST_SAMPLES]
    x, queries = _features(train, rows, test.inputs, rng)
    count = min(max(1, len(rows) // _ONE_HELD_IN), _MOST_HELD)
    judged = _thinned(known, rng) if error is None else known
    held = judged.take(rows[:count])
    ridge = _linear_map(x[count:], judged.rows, rows[count:])

    @cache
    def held_error(k: int) -> float:
        errors = errors_of(held, ridge(x[:count], PENALTIES[k]), error)
        return float(errors[np.isfinite(errors)].sum())

    # Every third penalty is tried, and then the neighbours of the best.
    near = min(range(1, len(PENALTIES) - 1, 3), key=held_error)
    penalty = PENALTIES[min((near - 1, near, near + 1), key=held_error)]
    if judged is not known or count > _WORTH_A_REFIT * len(rows):
        ridge = _linear_map(x, known.rows, rows)
    return float(np.mean(errors_of(truth, ridge(queries, penalty), error)))


def _thinned(output: Output, rng: np.random.Generator) -> Output:
    """Values enough to choose a penalty by: those of a large output at some of its dofs, as plain numbers."""
    if output.dim <= _MOST_JUDGED or output.meshes is not None:
        return output
    dofs = np.sort(rng.choice(output.dim, _MOST_JUDGED, replace=False))
    return Output(output.name, None, output.values[..., dofs], output.times)


def _linear_map(x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> Callable[[np.ndarray, float], np.ndarray]:
    """Fit `x` to `y[rows]`, and return the function that predicts for some inputs and a penalty."""
    width = y.shape[1]
    if width <= _LONG * len(rows):
        return Ridge(x, y[rows]).predict
    # A long sample is predicted as a weighted sum of the known ones.
    ridge = Ridge(x, np.eye(len(rows)))
    size = max(1, _VALUES_AT_ONCE // len(rows))

    def predict(queries: np.ndarray, penalty: float) -> np.ndarray:
        weights = ridge.predict(queries, penalty)
        predictions = np.empty((len(queries), width), y.dtype)
        for start in range(0, width, size):
            columns = slice(start, start + size)
            predictions[:, columns] = weights @ y[rows, columns]
        return predictions

    return predict


def _features(
    train: Dataset, rows: np.ndarray, queries: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The training inputs at `rows`, and `queries`, free of units, and projected if they have too many directions."""
    x = np.asarray(train.inputs[rows], np.float64)
    mean = x.mean(axis=0)
    varies = np.ptp(x, axis=0) > 0
    x -= mean
    variance = np.where(varies, np.einsum("ij,ij->j", x, x) / len(x), 0)
    scale = np.ones(x.shape[1])
    for part in train.input_parts:
        # Parameters each have their own unit. The nodes of a field share one, and together weigh as one parameter.
        own = variance[part.columns]
        scale[part.columns] = np.sqrt(own.sum() if part.space or part.loads else own)
    scale[scale == 0] = np.inf
    x /= scale
    queries = (queries - mean) / scale
    if min(x.shape) <= _MOST_RANK:
        return x, queries
    x = x.astype(np.float32)
    modes = _leading_directions(x, rng)
    return (x @ modes.astype(np.float32)).astype(np.float64), queries @ modes


def _leading_directions(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column for each. Random sums of the samples span them, and cost nothing beside a decomposition."""
    samples = np.arange(len(x))
    signs = rng.choice([-1, 1], len(x)).astype(x.dtype)
    sums = sparse.csr_array((signs, (samples % _SKETCH, samples))) @ x
    return POD(None, sums, tolerance=_NEGLIGIBLE).modes.T
